// Package odb applies a repository's policy to its external object databases (ODBs):
// their order, caching, verification and timeouts, and which blobs go where.
//
// An [ODB] is one backend together with its [Policy], which is the odb.NAME section
// of the config. A [Chain] is a repository's ODBs in lookup order. A backend is opened
// on first use. It is then wrapped in the policy's timeout (timed.go), and checked to
// be the store that the repository used before (identity.go). The first check ever also
// records that, in the repository and in the store.
//
// # A read
//
// Nothing records which ODB has a blob, and a read consults no attributes. Package
// storage calls [Chain.Read] for an object of which the packs and loose objects have
// no good copy. That goes through these steps, which are in read.go:
//
//  1. If an ODB's bounded cache has the object, it is opened there.
//  2. Otherwise the reader joins the object's flight, which is one download shared by
//     all who want the object at that time. The first to join downloads, and the
//     others wait for it.
//  3. The ODBs are asked in order until one has a good copy. [ODB.Get] hashes the
//     content as it streams, so wrong content ends in an error and is never cached.
//  4. The download is kept as odb.NAME.cacheSize says: in a bounded cache (package
//     blobcache), or as a loose object if that key is unset. The readers open that copy.
//  5. If no cache takes the object, the readers share a temporary copy, or each streams
//     it from the backend. A full or read-only disk does not stop a read.
//
// The error is "not found" only if every ODB said so. If one failed, its error is
// returned instead, since it may hold the object.
//
// [Chain.Locate] answers whether objects exist without downloading them, with one
// call to each ODB.
//
// # A put
//
//  1. [Chain.Route] chooses the ODB from the blob's size and its path's "odb"
//     attribute. Package route finds those attributes for whole trees.
//  2. [ODB.Claim] makes sure that the store is the right one, creates it if it has
//     never been used, and lists the repository among its users.
//  3. [ODB.Put] stores one blob durably. [PutAll] stores many in parallel, for a push
//     or an offload. It skips a blob that the ODB has already, once it has read that
//     copy back.
//  4. If a put fails, [ODB.Tolerate] decides what follows. With odb.NAME.required the
//     write fails. Otherwise the blob stays in the repository, with a warning.
//
// The caller lets a ref name the blob, or drops its own copy, only after the put.
package odb
