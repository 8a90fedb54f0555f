package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"sort"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// The limits on a file. Depth and values are counted with aliases expanded.
const (
	maxFileSize = 1 << 20
	maxDepth    = 16
	maxValues   = 1 << 18
)

// document returns the root of a file, with aliases resolved, or nil if there is none to read.
func (r *reader) document(data []byte) *yaml.Node {
	if len(data) > maxFileSize {
		r.addf(origin{}, "the file is larger than %d MiB", maxFileSize>>20)
		return nil
	}
	text, err := encodingOf(data).NewDecoder().Bytes(data)
	if err != nil {
		r.addf(origin{}, "the file is not text: %v", err)
		return nil
	}
	source := harmlessTabs.ReplaceAllString(invisibles.Replace(string(text)), "$1")
	documents, err := parseYAML(source)
	switch budget := maxValues; {
	case err != nil:
		r.syntaxError(err, source)
	case len(documents) == 0:
		return &yaml.Node{Kind: yaml.MappingNode}
	case slices.ContainsFunc(documents, r.refuseManifest):
	case len(documents) > 1:
		r.addf(origin{line: documents[1].Line}, "a second YAML document starts here, but the file must hold one")
	case r.expand(documents[0], 0, &budget):
		return documents[0]
	}
	return nil
}

// parseYAML returns the roots of the documents that are not empty.
func parseYAML(source string) (roots []*yaml.Node, err error) {
	for decoder := yaml.NewDecoder(strings.NewReader(source)); ; {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF):
			return roots, nil
		case err != nil:
			return nil, err
		case !isNull(document.Content[0]):
			roots = append(roots, document.Content[0])
		}
	}
}

// invisibles replaces the characters that editors and web pages add unseen: other line ends, no-break
// and zero-width spaces, direction and byte-order marks, and the end-of-file mark of DOS.
var invisibles = strings.NewReplacer(
	"\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\u00a0", " ", "\u200b", "", "\u2060", "",
	"\u200e", "", "\u200f", "", "\u202a", "", "\u202c", "", "\ufeff", "", "\x1a", "",
)

// harmlessTabs matches tabs on a blank line or before a comment. YAML allows them
// there, but the parser does not.
var harmlessTabs = regexp.MustCompile(`(?m)^ *\t[ \t]*(#|$)`)

// encodingOf goes by the byte-order mark, or else by the zeros around the first
// character (YAML 1.2 §5.2). Bytes of a legacy code page decode to U+FFFD, which
// does no harm in a comment and is refused in a value.
func encodingOf(data []byte) encoding.Encoding {
	starts := func(offset int, prefix string) bool {
		return len(data) >= offset && bytes.HasPrefix(data[offset:], []byte(prefix))
	}
	switch {
	case starts(0, "\x00\x00"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts(0, "\xff\xfe\x00\x00"), starts(1, "\x00\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts(0, "\xfe\xff"), starts(0, "\x00"):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case starts(0, "\xff\xfe"), starts(1, "\x00"):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	default:
		return unicode.UTF8
	}
}

var yamlErrorPrefix = regexp.MustCompile(`^yaml: (line \d+: )?`)

// syntaxTraps are the usual causes of a syntax error, which the parser's message does not name.
var syntaxTraps = []struct {
	pattern *regexp.Regexp
	advice  string
}{
	{regexp.MustCompile(`^[ -]*\t`), "indent with spaces, not tabs"},
	{regexp.MustCompile("^```"), "remove the Markdown fences above and below"},
	{regexp.MustCompile(`^[^#]*([:-] +|[\[,] *)\*`), `unless it is an alias, put a value that starts with * in quotes: "*"`},
	{regexp.MustCompile(`^[^#]*\]:\d`), `put an address that starts with a bracket in quotes: "[::1]:9000"`},
	{regexp.MustCompile(`^[^#]*([\[,] *::|::\s)`), `put an address that starts or ends with :: in quotes: "::/0"`},
}

func (r *reader) syntaxError(err error, source string) {
	if strings.Contains(err.Error(), "exceeded max depth") {
		r.tooDeep(0)
		return
	}
	// The parser names only the line where the block began, if any. To find the faulty
	// line, search for the shortest beginning of the file that gives the same error.
	lines := strings.SplitAfter(source, "\n")
	n := sort.Search(len(lines)-1, func(n int) bool {
		_, partial := parseYAML(strings.Join(lines[:n+1], ""))
		return partial != nil && partial.Error() == err.Error()
	})
	message := excerpt(yamlErrorPrefix.ReplaceAllString(err.Error(), ""))
	for _, trap := range syntaxTraps {
		if trap.pattern.MatchString(lines[n]) {
			message += ": " + trap.advice
			break
		}
	}
	r.addf(origin{line: n + 1}, "not valid YAML: %s", message)
}

func (r *reader) tooDeep(line int) {
	r.addf(origin{line: line}, "the file is nested more than %d levels deep", maxDepth)
}

// expand replaces each alias below n with its anchor, and reports whether the result is within the limits.
func (r *reader) expand(n *yaml.Node, depth int, budget *int) bool {
	const bytesPerValue = 64 // so that aliases cannot multiply one long value
	if *budget -= 1 + len(n.Value)/bytesPerValue; *budget < 0 {
		r.addf(origin{}, "the file holds more than %d values, with its aliases expanded", maxValues)
		return false
	}
	if depth > maxDepth {
		r.tooDeep(n.Line)
		return false
	}
	for index, child := range n.Content {
		if child.Kind == yaml.AliasNode {
			n.Content[index] = child.Alias
		}
		if !r.expand(n.Content[index], depth+1, budget) {
			return false
		}
	}
	return true
}

// value is a part of the file, or the text of a flag, that is yet to be read.
type value struct {
	origin
	node *yaml.Node
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

const spaceAdvice = "put a space after a key's colon"

var lacksSpace = regexp.MustCompile(`^[a-z-]+:\S`)

// fields returns the values of a mapping by key. Messages call the mapping by place.
func (r *reader) fields(v value, place string, names ...string) map[string]value {
	fields := map[string]value{}
	if v.node == nil || isNull(v.node) {
		return fields
	}
	if v.node.Kind != yaml.MappingNode {
		advice := fmt.Sprintf(", as in \"%s: ...\"", names[0])
		if lacksSpace.MatchString(v.node.Value) && !looksLikeAddress(v.node.Value) {
			advice = ": " + spaceAdvice
		} else if len(v.node.Content) > 0 && len(keysIn(v.node.Content[0])) > 0 && !slices.Contains(keysIn(v.node.Content[0]), keyName) {
			advice = ": remove the dash before each"
		}
		r.addf(v.origin, "%s is %s, but must hold keys%s", place, describe(v.node), advice)
		return fields
	}
	var merged []value
	siblings := slices.DeleteFunc(keysIn(v.node), func(name string) bool { return !slices.Contains(names, name) })
	for pair := range slices.Chunk(v.node.Content, 2) {
		field := value{origin{strings.TrimSpace(pair[0].Value), pair[0].Line}, pair[1]}
		switch first, repeated := fields[field.key]; {
		case pair[0].ShortTag() == "!!merge":
			merged = append(merged, r.items(field)...)
		case repeated:
			r.addf(field.origin, "%s is given twice: first on line %d", field.key, first.line)
		case slices.Contains(names, field.key):
			fields[field.key] = field
		default:
			if field.key = r.unknownKey(field, place, names, siblings); field.key != "" {
				fields[field.key], siblings = field, append(siblings, field.key)
			}
		}
	}
	for _, other := range merged {
		for name, field := range r.fields(other, place, names...) {
			if _, given := fields[name]; !given {
				fields[name] = field
			}
		}
	}
	return fields
}

// items returns the items of a list. One item may stand without a list around it.
func (r *reader) items(v value) (items []value) {
	const maxItems = 4096
	switch {
	case v.node == nil:
	case v.node.Kind != yaml.SequenceNode:
		items = append(items, v)
	case len(v.node.Content) > maxItems:
		r.addf(v.origin, "%s has %d items, but may have %d", v.key, len(v.node.Content), maxItems)
	default:
		for _, node := range v.node.Content {
			items = append(items, value{origin{v.key, node.Line}, node})
		}
	}
	return items
}

var plainWord = regexp.MustCompile(`^[\w.:/*+-]+$`)

// describe names a value in a message.
func describe(n *yaml.Node) string {
	switch text := excerpt(strings.TrimSpace(n.Value)); {
	case n.Kind == yaml.SequenceNode:
		return "a list"
	case n.Kind == yaml.MappingNode:
		return "a mapping"
	case text == "":
		return "empty"
	case plainWord.MatchString(text):
		return text
	default:
		return strconv.Quote(text)
	}
}
