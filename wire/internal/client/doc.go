// Package client holds what a clone, a fetch and a push have in common: the
// connection to the remote, the remote's settings in the repository's config, and
// the rule that decides whether a ref may move.
//
// Package wire documents the options, and hands each operation to a package
// below this one. Each of those starts with a function Run that reads as the
// operation's list of steps:
//
//	clone      makes a repository, and fetches into it
//	fetch      brings objects into a quarantine, checks them, and moves refs
//	push       decides which refs to move, and sends a pack
//
// The others never touch a repository:
//
//	negotiate  chooses the commits that a fetch offers as "have"
//	remote     turns requests into packets, and replies into values
//	download   reads bundles and packs over HTTP, and resumes broken downloads
//	transport  carries bytes over HTTP, SSH, git:// or within the process
package client
