package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/gitkeel/gitkeel/cluster"
	"github.com/gitkeel/gitkeel/object"
	"github.com/gitkeel/gitkeel/storage"
	"github.com/gitkeel/gitkeel/wire"
)

// clusterFlags say where a cluster is.
type clusterFlags struct {
	postgres, packs string
	grace           time.Duration
	odbs            []string
}

func (o *clusterFlags) add(cmd *cobra.Command) {
	f := cmd.Flags()
	f.StringVar(&o.postgres, "postgres", "", "the `URL` of the cluster's database")
	f.StringVar(&o.packs, "packs", "", "the `URL` of the cluster's packs, as s3://BUCKET/PREFIX")
	f.DurationVar(&o.grace, "grace", 24*time.Hour, "how long S3 keeps what is retired or deleted")
}

func (o *clusterFlags) check() error {
	if o.postgres == "" || o.packs == "" {
		return errors.New("a cluster needs --postgres and --packs")
	}
	if o.grace <= 0 {
		return errors.New("--grace must be positive")
	}
	return nil
}

func (a *app) openCluster(ctx context.Context, o *clusterFlags, opts cluster.Options) (*cluster.Cluster, error) {
	odbs, err := parseODBs(o.odbs)
	if err != nil {
		return nil, err
	}
	for _, odb := range odbs {
		opts.ODBs = append(opts.ODBs, cluster.ODB{Name: odb.Name, URL: odb.URL})
	}
	opts.Storage, opts.Grace = *a.options(), o.grace
	return cluster.Open(ctx, o.postgres, o.packs, &opts)
}

type clusterFunc func(ctx context.Context, c *cluster.Cluster, args []string) error

// onCluster returns a command that opens the cluster, calls run and closes the
// cluster. It takes from least to most arguments.
func (a *app) onCluster(o *clusterFlags, use, short string, least, most int, run clusterFunc) *cobra.Command {
	cmd := &cobra.Command{
		Use: use, Short: short, Args: between(least, most),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := o.check(); err != nil {
				return usageError(cmd, err)
			}
			c, err := a.openCluster(cmd.Context(), o, cluster.Options{NoGC: true})
			if err != nil {
				return err
			}
			return errors.Join(run(cmd.Context(), c, args), c.Close())
		},
	}
	o.add(cmd)
	return cmd
}

func (a *app) clusterCommand() *cobra.Command {
	o := new(clusterFlags)
	create := a.clusterCreateCommand(o)
	importRepo := a.onCluster(o, "import NAME DIR", "Copy a local repository into the cluster", 2, 2,
		func(ctx context.Context, c *cluster.Cluster, args []string) error {
			return c.Import(ctx, args[0], args[1])
		})
	for _, cmd := range []*cobra.Command{create, importRepo} {
		cmd.Flags().StringArrayVar(&o.odbs, "odb", nil, odbFlagUsage)
	}
	cmd := &cobra.Command{
		Use:   "cluster COMMAND --postgres URL --packs URL",
		Short: "Manage repositories that are kept in PostgreSQL and S3",
		RunE:  needCommand,
	}
	cmd.AddCommand(create, importRepo, a.clusterConfigCommand(o), a.clusterGCCommand(o),
		a.onCluster(o, "export NAME DIR", "Copy a repository out as a plain bare one", 2, 2,
			func(ctx context.Context, c *cluster.Cluster, args []string) error {
				return c.Export(ctx, args[0], args[1])
			}),
		a.onCluster(o, "rename OLD NEW", "Rename a repository", 2, 2,
			func(ctx context.Context, c *cluster.Cluster, args []string) error {
				return c.Rename(ctx, args[0], args[1])
			}),
		a.onCluster(o, "delete NAME", "Delete a repository", 1, 1,
			func(ctx context.Context, c *cluster.Cluster, args []string) error { return c.Delete(ctx, args[0]) }),
		a.onCluster(o, "list [PREFIX]", "List the repositories", 0, 1, a.listCluster),
	)
	examples := map[string]string{
		"create": "team/app", "import": "team/app /srv/git/app.git", "export": "team/app app.git", "list": "team/",
		"rename": "team/app attic/app", "delete": "attic/app", "config": "team/app receive.denyDeletes true", "gc": "team/app",
	}
	for _, sub := range cmd.Commands() {
		sub.Example = fmt.Sprintf("  gitkeel cluster %s --postgres postgres://git@db/git --packs s3://git/packs %s", sub.Name(), examples[sub.Name()])
	}
	return cmd
}

func (a *app) listCluster(ctx context.Context, c *cluster.Cluster, args []string) error {
	for name, err := range c.List(ctx, argOr(args, 0, "")) {
		if err != nil {
			return err
		}
		fmt.Fprintln(a.out, name)
	}
	return nil
}

func (a *app) clusterCreateCommand(o *clusterFlags) *cobra.Command {
	var opts storage.InitOptions
	var format string
	cmd := a.onCluster(o, "create NAME", "Make an empty repository", 1, 1, func(ctx context.Context, c *cluster.Cluster, args []string) (err error) {
		if opts.Format, err = object.ParseFormat(format); err != nil {
			return err
		}
		return c.Create(ctx, &wire.Request{Repo: args[0]}, &opts)
	})
	cmd.Flags().StringVarP(&opts.Branch, "initial-branch", "b", "main", "the `BRANCH` that HEAD names")
	cmd.Flags().StringVar(&format, "object-format", "sha1", "the hash function: sha1 or sha256")
	return cmd
}

func (a *app) clusterConfigCommand(o *clusterFlags) *cobra.Command {
	var add, unset bool
	cmd := a.onCluster(o, "config [--add|--unset] NAME KEY [VALUE]", "Print or change a repository's setting", 2, 3,
		func(ctx context.Context, c *cluster.Cluster, args []string) error {
			if add && len(args) == 2 || unset && len(args) == 3 {
				return errors.New("--add takes a value, and --unset takes none")
			}
			repo, release, err := c.Open(ctx, &wire.Request{Repo: args[0]})
			if err != nil {
				return err
			}
			defer release()
			return repo.EditConfig(ctx, func(e *storage.ConfigEdit) error {
				value, ok := e.Get(args[1])
				switch {
				case unset:
					e.Unset(args[1])
				case add:
					e.Add(args[1], args[2])
				case len(args) == 3:
					e.Set(args[1], args[2])
				case !ok:
					return exitStatus(1)
				default:
					fmt.Fprintln(a.out, value)
				}
				return nil
			})
		})
	cmd.Flags().BoolVar(&add, "add", false, "give the key one more value")
	cmd.Flags().BoolVar(&unset, "unset", false, "remove all of the key's values")
	return cmd
}

func (a *app) clusterGCCommand(o *clusterFlags) *cobra.Command {
	var opts storage.GCOptions
	cmd := a.onCluster(o, "gc [--prune=WHEN] [--full] [NAME]", "Repack a repository, if one is named, and delete from S3 what has expired", 0, 1,
		func(ctx context.Context, c *cluster.Cluster, args []string) error {
			for _, name := range args {
				repo, release, err := c.Open(ctx, &wire.Request{Repo: name})
				if err != nil {
					return err
				}
				meter := newMeter(false)
				opts.Progress = meter.show
				_, err = repo.GC(ctx, &opts)
				meter.stop()
				release()
				if err != nil {
					return err
				}
			}
			_, err := c.Sweep(ctx)
			return err
		})
	cmd.Flags().StringVar(&opts.Prune, "prune", "", "delete unreachable objects older than `WHEN`, as gc does")
	cmd.Flags().BoolVar(&opts.Full, "full", false, "merge all packs into one")
	return cmd
}
