//go:build race

package gittest

const raceDetector = true
