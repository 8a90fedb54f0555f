// Package shipped tests what users get: the image, the Debian package, and the module from outside.
package shipped
