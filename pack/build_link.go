package pack

import "github.com/gitkeel/gitkeel/object"

// link gives each stored delta among the items its base, or else marks it to be
// encoded afresh. It returns the receiver's objects that may serve as bases.
func (b *build) link() ([]*item, error) {
	known := map[object.ID]*item{}
	if len(b.stored) > 0 && !b.opts.NoReuse || len(b.bases) > 0 {
		known = make(map[object.ID]*item, len(b.items))
		for _, it := range b.items {
			known[it.ID] = it
		}
	}
	var remote []*item
	for _, o := range b.bases {
		if known[o.ID] == nil {
			known[o.ID] = &item{Info: o.Info, role: roleRemote, hint: o.hint}
			remote = append(remote, known[o.ID])
		}
	}
	for _, it := range b.items {
		if it.role != roleDelta {
			continue
		}
		id, err := it.storedBase()
		if err != nil {
			return nil, err
		}
		it.base = known[id]
		if it.base == nil {
			if it.base, err = b.outsideBase(id); err != nil {
				return nil, err
			}
		}
		if it.base == nil {
			it.role = roleEncode
		} else {
			known[id] = it.base
		}
	}
	b.boundChains()
	return remote, nil
}

func (it *item) storedBase() (object.ID, error) {
	var e entry
	p, order := it.from.pack, it.from.order
	if err := p.peek(order, int(it.rank), &e); err != nil || e.kind == kindRefDelta {
		return e.baseID, p.named(err)
	}
	rank, err := p.baseRank(order, &e)
	if err != nil {
		return object.ID{}, p.named(err)
	}
	return p.index.ID(order.Pos(rank)), nil
}

// outsideBase looks for a base that is no item. It returns nil if the object is
// neither written nor with the receiver.
func (b *build) outsideBase(id object.ID) (*item, error) {
	for _, s := range b.settled {
		pos, ok := s.pack.index.Find(id)
		if !ok {
			continue
		}
		if offset := s.copiedTo(s.pack.index.Offset(pos)); offset != 0 {
			depth, err := storedDepth(s.pack, pos, b.opts.Depth)
			return &item{Info: object.Info{ID: id}, role: roleWritten, offset: offset, depth: int32(depth)}, err
		}
	}
	if b.opts.Has != nil && b.opts.Has(id) {
		return &item{Info: object.Info{ID: id}, role: roleRemote}, nil
	}
	return nil, nil
}

// storedDepth returns the length of a stored object's chain, up to limit.
func storedDepth(p *Pack, pos, limit int) (int, error) {
	order, err := p.Order()
	if err != nil {
		return 0, err
	}
	var e entry
	for depth, rank := 0, order.Rank(pos); ; depth++ {
		if err := p.peek(order, rank, &e); err != nil || !e.isDelta() || depth == limit {
			return depth, p.named(err)
		}
		if rank, err = p.baseRank(order, &e); err != nil {
			return 0, p.named(err)
		}
	}
}

// boundChains cuts chains that are circular or too long, as they can be when
// they cross packs, and sets the height of each item that a chain starts from.
func (b *build) boundChains() {
	const onPath = -1
	var path []*item
	cut := func(it *item) { it.role, it.base, it.depth = roleEncode, nil, 0 }
	for _, it := range b.items {
		for path = path[:0]; it.role == roleDelta && it.depth == 0; it = it.base {
			it.depth, path = onPath, append(path, it)
		}
		if it.depth == onPath {
			cut(it)
		}
		for i := len(path) - 1; i >= 0; i-- {
			if it := path[i]; it.base != nil {
				it.depth = it.base.depth + 1
				if int(it.depth) > b.opts.Depth {
					cut(it)
				}
			}
		}
	}
	for _, it := range b.items {
		for height := int32(1); it.role == roleDelta && it.base.height < height; height++ {
			it = it.base
			it.height = height
		}
	}
}
