package handles

// SystemLimits returns what the system allows this process. Windows allows
// millions of handles and mappings, so these only keep their number sensible.
func SystemLimits() Limits { return Limits{Descriptors: 1 << 16, Mappings: 1 << 16} }
