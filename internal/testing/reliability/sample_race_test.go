//go:build race

package reliability

// stride is one in how many crash points, faults and flips are tried.
const stride = 17
