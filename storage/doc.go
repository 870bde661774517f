// Package storage is a git repository: its objects, wherever they live, and its
// refs. One [Repository] serves any number of goroutines.
//
// A read looks in packs and loose objects (alternates too), then in each
// external object database (ODB) in order, and last asks a promisor remote.
// What comes from outside is verified before it is cached. A blob is written
// to the ODB that its path's "odb" attribute names, or else to the repository
// itself. That choice is called routing. Every write is durable when it returns.
//
// The sections below list the methods of Repository by job. Most programs need
// none of those under Plumbing.
//
// # Opening and configuring
//
//   - [Open] and [Discover] open a repository, and [Init] and [InitMemory] make
//     one. [Repository.Close] releases it.
//   - [Repository.Dir], [Repository.WorkTree], [Repository.Format] and
//     [Repository.Logger] describe it.
//   - [Repository.Config] reads its config, and [Repository.EditConfig] changes it.
//
// # Reading files and objects
//
//   - [Repository.Resolve] turns a revision such as "main~2" into an id.
//   - [Repository.FS] gives the files of a commit as an [io/fs.FS], and
//     [Repository.Attributes] gives their git attributes.
//   - [Repository.Read] streams any object. [Repository.Stat] returns only its
//     type and size.
//   - [Repository.ReadCommit], [Repository.ReadTree] and [Repository.ReadTag] parse
//     an object. [Repository.Peel] follows tags.
//   - [Repository.Objects] lists all local objects, and [Repository.ReadEach] reads
//     them all.
//   - [Repository.Archive] writes a tar or zip file, and [Repository.CreateBundle]
//     writes a git bundle.
//
// # Writing
//
//   - [Repository.Commit] changes files on a branch, without a work tree.
//   - [Repository.Tag] makes an annotated tag.
//   - [Repository.WriteBlob] routes and stores one file's content.
//     [Repository.Write] stores any object, without routing.
//
// # Refs
//
//   - [Repository.Ref] reads one ref, and [Repository.PeelRef] follows its tags.
//   - [Repository.Refs] lists refs. [Repository.UsableRefs] leaves out the broken ones.
//   - [Repository.UpdateRefs] changes refs by compare-and-swap, all or none.
//   - [Repository.SetHead] moves HEAD. [Repository.CheckedOut] lists the branches
//     that work trees are using.
//
// # History
//
//   - [Repository.Log] lists commits. [Repository.LastCommits] finds the commit that
//     last changed each entry of a directory.
//   - [Repository.Diff] lists the files that differ between two commits or trees.
//   - [Repository.IsAncestor], [Repository.MergeBases] and [Repository.AheadBehind]
//     compare two commits.
//
// # External object databases
//
//   - [Options] can supply an ODB, and [Repository.AttachODB] adds one to the config.
//   - [Repository.ODBNames] and [Repository.ODBStatus] describe the ODBs.
//   - [Repository.Offload] moves the blobs of existing history to their ODBs, and
//     [Repository.Restore] copies them back.
//   - [Repository.PruneODB] deletes from an ODB the blobs that nothing uses.
//
// # Forks
//
//   - [Repository.Fork] makes a repository that shares this one's packs and ODBs.
//   - [Repository.Unfork] prepares either of the two for deletion.
//
// # Maintenance
//
//   - [Repository.GC] repacks and deletes unreachable objects.
//     [Repository.NeedsGC] says when it is due.
//   - [Repository.Fsck] looks for damage.
//
// # Plumbing
//
// Servers and clients of git's protocols, such as package wire, are built from
// these.
//
//   - Receiving: [Repository.Quarantine] holds incoming packs apart until they have
//     been checked, and then publishes them together with their refs.
//   - Sending: [Repository.PlanPack] chooses the objects that a peer lacks, and its
//     [PackPlan] writes them. [Repository.OpenBundle] offers the main pack as a
//     ready-made download.
//   - Negotiating: [Repository.Missing] and [Repository.StatLocal] say which objects
//     are here. [Repository.Covered] and [Repository.Unreachable] say what some
//     commits reach.
//   - Incomplete clones: [Repository.Shallow] lists where a shallow history ends.
//     [Repository.Prefetch] fetches many objects of a partial clone at once.
//   - Changes from outside: [Repository.InitODBs] lets helpers add objects and refs
//     before a fetch. [Repository.Rescan] notices packs that others have added or removed.
package storage
