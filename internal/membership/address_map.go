package membership

// addressMap is a map that gives memory back, which Go's own never does. The zero
// addressMap is empty.
type addressMap[V any] struct {
	values map[address]V
	room   int // the most entries that values has had
}

func (m *addressMap[V]) set(key address, value V) {
	if m.values == nil {
		m.values = map[address]V{}
	}
	m.values[key] = value
	m.room = max(m.room, len(m.values))
}

func (m *addressMap[V]) delete(key address) {
	delete(m.values, key)
	if len(m.values) > m.room/4 {
		return
	}
	old := m.values
	*m = addressMap[V]{}
	for key, value := range old {
		m.set(key, value)
	}
}
