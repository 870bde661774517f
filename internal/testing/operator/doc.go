// Package operator has one test, which runs a server as an operator would. It mixes
// pushes and maintenance with acts on the files, chosen at random from a seed, and
// checks after each step that every acknowledged push still clones.
//
// To try other sequences than the usual ones:
//
//	go test ./internal/testing/operator -first-seed 100 -seeds 50 -steps 200
package operator
