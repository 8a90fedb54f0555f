package capture

import "fmt"

// Obstacle is an encapsulation that cannot be opened.
type Obstacle struct {
	Name   string
	Remedy string // what the operator can do
}

// Err is the error for a capture that holds nothing else.
func (o Obstacle) Err() error { return fmt.Errorf("%s is not supported: %s", o.Name, o.Remedy) }

const captureInside = "capture on the interface inside it, where the packets are unwrapped"

var (
	encryptedWiFi = Obstacle{"encrypted Wi-Fi", "capture on the access point's or a station's own interface, or decrypt the file with airdecap-ng"}
	damagedWiFi   = Obstacle{"Wi-Fi with a bad checksum", "capture nearer to the sender, or on the access point's own interface"}
	wifiFragments = Obstacle{"fragmented Wi-Fi", "capture on the access point's or a station's own interface"}
	esp           = Obstacle{"IPsec ESP", "capture on the tunnel's own interface, where the packets are decrypted"}
	wireGuard     = Obstacle{"WireGuard", "capture on its own interface, such as wg0"}
	openVPN       = Obstacle{"OpenVPN", "capture on its own interface, such as tun0 or tap0"}
	macsec        = Obstacle{"MACsec", "capture on its own interface, such as macsec0"}
	packedPPP     = Obstacle{"compressed, encrypted or multilink PPP", "capture on its own interface, such as ppp0"}
	fragments     = Obstacle{"fragments of a tunnel's outer packets", "raise the MTU of the tunnel's path, or capture on the tunnel's own interface"}
	tooManyTags   = Obstacle{"more than three VLAN tags", "capture on one of the VLAN interfaces"}
	tooDeep       = Obstacle{"encapsulations nested too deeply", "capture on the interface of one of the tunnels"}
)

func unknownLinkType(linkType LinkType) Obstacle {
	return Obstacle{fmt.Sprint("link type ", linkType), "capture on Ethernet, on a raw IP interface, or with -i any"}
}

// unknownVariant names a version or a payload of a tunnel that is otherwise known.
func unknownVariant(format string, number int) Obstacle {
	return Obstacle{fmt.Sprintf(format, number), captureInside}
}

// hiddenMLD names a protocol that is not known as a tunnel, but in which MLD shows.
func hiddenMLD(format string, number int) Obstacle {
	return unknownVariant("MLD inside "+format, number)
}
