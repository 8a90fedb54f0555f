package capture

// radiotap opens the header that monitor interfaces put before a Wi-Fi frame.
func (w walk) radiotap(b []byte) {
	const (
		minSize                      = 8
		hasTimer, hasFlags, extended = 1 << 0, 1 << 1, 1 << 31
		padded, badChecksum          = 0x20, 0x40
	)
	if !w.has(b, minSize) {
		return
	}
	size := max(minSize, int(le16(b[2:])))
	if !w.has(b, size) {
		return
	}
	// Bitmaps say which fields follow them. Only the timer comes before the flags.
	present, at := le32(b[4:]), minSize
	for at <= size && le32(b[at-4:])&extended != 0 {
		at += 4
	}
	if present&hasTimer != 0 {
		at = alignUp(at, 8) + 8
	}
	var flags byte
	if present&hasFlags != 0 && at < size {
		flags = b[at]
	}
	w.wifiFrame(b[size:], flags&padded != 0, flags&badChecksum != 0)
}

// prism skips a Prism or an AVS header. Drivers write either under the same link type.
func (w walk) prism(b []byte) {
	const minSize, maxSize = 8, 0xffff
	if !w.has(b, minSize) {
		return
	}
	size := min(le32(b[4:]), be32(b[4:]), maxSize) // the byte order is the writer's
	if w.has(b, int(size)) {
		w.wifi(b[size:])
	}
}

// ppi skips a Per-Packet Information header, which names the link type behind it.
func (w walk) ppi(b []byte) {
	const minSize = 8
	if !w.has(b, minSize) {
		return
	}
	if size := max(minSize, int(le16(b[2:]))); w.has(b, size) && w.descend() {
		w.linkType(LinkType(le16(b[4:])), b[size:])
	}
}

// The flags of an IEEE 802.11 frame, in its second octet.
const (
	wifiToAccessPoint   = 0x01
	wifiFromAccessPoint = 0x02
	wifiFourAddresses   = wifiToAccessPoint | wifiFromAccessPoint
	wifiMoreFragments   = 0x04
	wifiRetry           = 0x08
	wifiProtected       = 0x40
	wifiHasHTControl    = 0x80
)

func (w walk) wifi(b []byte) { w.wifiFrame(b, false, false) }

// wifiFrame opens a data frame. A checksum at its end needs no care, as packets state their own length.
func (w walk) wifiFrame(b []byte, padded, damaged bool) {
	const (
		kindMask, data, hasQoS = 0x4f, 0x08, 0x80 // the mask leaves out data frames that have no body
		fragmentMask           = 0x0f
		isAggregate            = 0x80
	)
	if !w.has(b, 2) {
		return
	}
	if b[0]&kindMask != data {
		w.found(OtherProtocol)
		return
	}
	flags, size := b[1], 24
	if flags&wifiFourAddresses == wifiFourAddresses {
		size += 6
	}
	qosAt, qos := size, b[0]&hasQoS != 0
	if qos {
		size += 2
	}
	if qos && flags&wifiHasHTControl != 0 {
		size += 4
	}
	if padded {
		size = alignUp(size, 4)
	}
	switch {
	case !w.has(b, size):
	case flags&wifiProtected != 0:
		w.blocked(encryptedWiFi)
	case damaged:
		w.blocked(damagedWiFi)
	case flags&wifiMoreFragments != 0, b[22]&fragmentMask != 0:
		w.blocked(wifiFragments)
	case !w.enterWiFi(b):
	case qos && b[qosAt]&isAggregate != 0:
		w.aggregate(b[size:])
	default:
		w.llc(b[size:])
	}
}

// enterWiFi notes who sent a frame to whom, and enters the link of their network.
func (w *walk) enterWiFi(header []byte) bool {
	flags, receiver, sender := header[1], mac(header[4:]), mac(header[10:])
	w.radio = transmission{
		hop: hop{sender, receiver}, sequence: le16(header[22:]), onAir: true,
		retry: flags&wifiRetry != 0, mayBeRelayed: flags&wifiFromAccessPoint != 0,
	}
	var network mac
	switch air := &w.reader.air; flags & wifiFourAddresses {
	case wifiToAccessPoint:
		network = air.networkOf(receiver)
	case wifiFromAccessPoint:
		network = air.networkOf(sender)
	case wifiFourAddresses:
		network = air.networkBetween(receiver, sender)
	default:
		network = air.networkOf(mac(header[16:]))
	}
	return w.enter("wifi[" + network.String() + "]")
}

// aggregate opens each subframe of an A-MSDU, which is laid out as an IEEE 802.3 frame.
func (w walk) aggregate(b []byte) {
	for more := w.has(b, ethernetSize); more; more = len(b) >= ethernetSize {
		end := ethernetSize + int(be16(b[12:]))
		w.llc(b[ethernetSize:min(end, len(b))])
		b = b[min(alignUp(end, 4), len(b)):]
	}
}
