//go:build !race

package gittest

const racing = false
