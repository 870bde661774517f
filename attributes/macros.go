package attributes

import "slices"

// macros is the definitions in force in a tree.
type macros struct {
	index  map[string]int // Into bodies.
	bodies [][]Attr

	// wanted holds Options.Only and the macros that lead to those attributes.
	// Nil stands for everything.
	wanted map[string]bool
}

// defineMacros keeps the last definition of each macro.
func defineMacros(weakestFirst []*File, only []string) macros {
	defined := map[string][]Attr{}
	for _, f := range weakestFirst {
		if f == nil {
			continue
		}
		for _, l := range f.lines {
			if l.macro != "" {
				defined[l.macro] = l.attrs
			}
		}
	}
	m := macros{index: map[string]int{}, wanted: leadingTo(only, defined)}
	for name, body := range defined {
		body = m.relevant(body)
		if len(body) > 0 {
			m.index[name] = len(m.bodies)
			m.bodies = append(m.bodies, body)
		}
	}
	return m
}

// leadingTo returns names and every macro whose expansion can reach one.
func leadingTo(names []string, defined map[string][]Attr) map[string]bool {
	if len(names) == 0 {
		return nil
	}
	usedBy := map[string][]string{}
	for macro, body := range defined {
		for _, a := range body {
			usedBy[a.Name] = append(usedBy[a.Name], macro)
		}
	}
	found := map[string]bool{}
	for queue := slices.Clone(names); len(queue) > 0; queue = queue[1:] {
		if name := queue[0]; !found[name] {
			found[name] = true
			queue = append(queue, usedBy[name]...)
		}
	}
	return found
}

// relevant returns those of attrs that are wanted.
func (m *macros) relevant(attrs []Attr) []Attr {
	if m.wanted == nil {
		return attrs
	}
	var kept []Attr
	for _, a := range attrs {
		if m.wanted[a.Name] {
			kept = append(kept, a)
		}
	}
	return kept
}
