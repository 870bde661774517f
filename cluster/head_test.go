package cluster_test

import "github.com/gitkeel/gitkeel/cluster"

func testTagOnlyFirstPush(x *fixture) {
	first, second := x.node(cluster.Options{}), x.node(cluster.Options{})
	x.history.Git("push", "-q", first.url+"app.git", "v1")
	x.history.Git("push", "-q", second.url+"app.git", "main:refs/heads/master")
	x.equal(first.clone("app.git").Git("symbolic-ref", "HEAD"), "refs/heads/master")
}
