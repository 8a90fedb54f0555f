package main

import mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"

// problemObject is a problem in JSON.
type problemObject struct {
	Cause  string `json:"cause"`
	Detail string `json:"detail"`
	Cure   string `json:"cure"`
}

func problemObjects(problems []*mldv1.Problem) []problemObject {
	objects := make([]problemObject, len(problems))
	for n, p := range problems {
		objects[n] = problemObject{p.GetCause(), p.GetDetail(), p.GetCure()}
	}
	return objects
}

// problemText is a problem in one line.
func problemText(p *mldv1.Problem) string {
	text := p.GetDetail()
	if p.GetCause() != "" {
		text = p.GetCause() + ": " + text
	}
	if p.GetCure() != "" {
		text += "; " + p.GetCure()
	}
	return text
}

// noteProblems puts each problem below the last row, with its cure on a line of its own.
func (t *textTable) noteProblems(problems []*mldv1.Problem) {
	for _, p := range problems {
		t.note(problemText(&mldv1.Problem{Cause: p.GetCause(), Detail: p.GetDetail()}))
		if p.GetCure() != "" {
			t.note("cure: " + p.GetCure())
		}
	}
}
