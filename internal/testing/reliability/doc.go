// Package reliability has only tests. They take whole repositories through power
// cuts, faults, races and bit rot, and docs/reliability.md says what they hold.
package reliability
