package pgkeel

import (
	"cmp"
	"database/sql/driver"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

// pgx prepares every statement, and so knows each parameter's type before it writes the value. This
// driver asks only about the few values that depend on it. It asks with EXPLAIN, since PREPARE
// would pin the session and DO would empty the service's caches.

const (
	// Another client's migration can change a type, so an answer lasts as long as the service's own.
	placesLifetime = 5 * time.Second
	maxKnownPlaces = 256 // statements, for each connection
	// A write that may be buffered must have time left for that when the database does not answer.
	bufferablePatience = 2 * time.Second

	placeAdvice = "Pass a plain number or string in its place, such as its String() or its JSON."
)

// A place is the type that a statement wants for a parameter, as far as that matters to an encoder.
type place struct {
	kind  placeKind // of the elements, in an array
	array bool
}

type placeKind uint8

const (
	unknownPlace placeKind = iota
	textPlace
	jsonPlace
	byteaPlace
	otherPlace
)

var (
	placeKinds = map[string]placeKind{"text": textPlace, "character varying": textPlace, "bpchar": textPlace,
		"name": textPlace, "json": jsonPlace, "jsonb": jsonPlace, "bytea": byteaPlace}
	explainedType = regexp.MustCompile(`pg_typeof"?\(NULL::((?:"[^"]*"|[^")])+)\)`)
	// The SQLSTATEs with which PostgreSQL may reject the question, though the statement is valid: a
	// syntax error, a MERGE or a rule in a WITH, an untyped parameter, and a domain that refuses NULL.
	questionErrors = []string{"42601", "0A000", "42P18", "42P08", "23502", "23514"}
)

// A doubtful parameter is one whose place must be known.
type doubtful struct {
	index int
	arg   any
	doubt doubt
}

// knownPlaces has a connection's answers, by the statement's SQL.
type knownPlaces struct {
	answers map[string]placesAnswer
	changed time.Time // when the connection last ran what could make them wrong
}

type placesAnswer struct {
	places map[int]place // by the parameter's index
	asked  time.Time
}

func (k *knownPlaces) expire() { k.changed = time.Now() }

// find returns nil unless an earlier answer settles all of the doubts.
func (k *knownPlaces) find(query string, doubts []doubtful) (places map[int]place, fresh bool) {
	answer := k.answers[query]
	for _, d := range doubts {
		if p, ok := answer.places[d.index]; !ok || p.kind == unknownPlace && d.doubt == meaningDoubt {
			return nil, false
		}
	}
	return answer.places, answer.asked.After(k.changed) && time.Since(answer.asked) < placesLifetime
}

func (k *knownPlaces) store(query string, places map[int]place) {
	if k.answers == nil || len(k.answers) >= maxKnownPlaces {
		k.answers = map[string]placesAnswer{}
	}
	k.answers[query] = placesAnswer{places, time.Now()}
}

// findPlaces leaves a place unknown only where no more than the value's spelling is in doubt.
func (c *conn) findPlaces(b budget, statement *pb.Statement, doubts []doubtful, bufferable bool) (map[int]place, *Failure) {
	earlier, fresh := c.places.find(statement.Sql, doubts)
	if fresh {
		return earlier, nil
	}
	grave := slices.IndexFunc(doubts, func(d doubtful) bool { return d.doubt == meaningDoubt })
	var patience time.Duration
	if bufferable {
		patience = bufferablePatience
		if b.length > 0 {
			patience = min(patience, b.length/2)
		}
	}
	names, failure := c.askTypes(newBudget(b, patience), statement, doubts, grave < 0)
	rejected := failure != nil && (failure.Code == pb.FailureCode_FAILURE_CODE_QUERY_ERROR ||
		failure.Code == pb.FailureCode_FAILURE_CODE_INVALID_REQUEST)
	switch {
	case failure == nil, rejected && grave < 0:
		places := placesOf(doubts, names)
		c.places.store(statement.Sql, places)
		return places, nil
	case !rejected && bufferable && (earlier != nil || grave < 0):
		return earlier, nil
	case grave >= 0 && (!rejected && bufferable || failure.cause == errNoQuestion ||
		slices.Contains(questionErrors, failure.SQLState())):
		d := doubts[grave]
		failure.Message = fmt.Sprintf("How to send $%d, a %T, depends on its type in the SQL, which could not "+
			"be found. %s The cause: %s", d.index+1, d.arg, placeAdvice, failure.Message)
	}
	return nil, failure
}

// placesOf takes what askTypes returns. Without names, the places are unknown.
func placesOf(doubts []doubtful, names []string) map[int]place {
	places := make(map[int]place, len(doubts))
	for i, d := range doubts {
		var p place
		if names != nil {
			declared, base := names[2*i], names[2*i+1]
			element, array := strings.CutSuffix(base, "[]")
			p = place{cmp.Or(placeKinds[element], otherPlace), array}
			if p.kind == textPlace && declared != base {
				p.kind = otherPlace // pgx stores an integer's number in a domain over text, and not its name
			}
		}
		places[d.index] = p
	}
	return places
}

var errNoQuestion = errors.New("only a query or a write can be asked about")

// askTypes returns two names for each doubtful parameter: that of its type, and of the base type.
// With spareTransaction, an error in the question does not fail the connection's transaction.
func (c *conn) askTypes(b budget, statement *pb.Statement, doubts []doubtful, spareTransaction bool) ([]string, *Failure) {
	defer b.release()
	question := typesQuestion(statement, doubts)
	if question == nil {
		failure := refusal(errNoQuestion.Error()+".", "")
		failure.cause = errNoQuestion
		return nil, failure
	}
	const release = "RELEASE pgkeel_types"
	steps := []*pb.Statement{question}
	guarded := spareTransaction && c.session.inTransaction
	if guarded {
		steps = []*pb.Statement{{Sql: "SAVEPOINT pgkeel_types"}, question, {Sql: release}}
	}
	request := &pb.SessionRequest{Step: &pb.SessionRequest_Statements_{
		Statements: &pb.SessionRequest_Statements{Statements: steps}}}
	plan, failure := c.readText(c.session.start(newBudget(b, 0), request, RolledBack))
	if failure != nil {
		if guarded && failure.GetStatementIndex() == 1 && failure.Code == pb.FailureCode_FAILURE_CODE_QUERY_ERROR {
			undo := &pb.Statement{Sql: "ROLLBACK TO pgkeel_types; " + release}
			failure = cmp.Or(c.startStep(b, undo, true).finish(), failure)
		}
		if failure.StatementIndex = nil; failure.Postgres != nil {
			failure.Postgres.Position = 0 // it is in the question
		}
		if failure.Outcome == Unknown {
			failure.Outcome = RolledBack // the statement itself was never sent
		}
		return nil, failure
	}
	var names []string
	for _, match := range explainedType.FindAllStringSubmatch(plan, 2*len(doubts)) {
		names = append(names, strings.ReplaceAll(match[1], `"`, ""))
	}
	if len(names) != 2*len(doubts) {
		return nil, newFailure(pb.FailureCode_FAILURE_CODE_INTERNAL, NotExecuted,
			"PostgreSQL's plan does not show the parameters' types.", placeAdvice)
	}
	return names, nil
}

// typesQuestion returns a statement whose plan begins with the types, or nil if there can be none.
func typesQuestion(statement *pb.Statement, doubts []doubtful) *pb.Statement {
	with, main := cutWith(statement.Sql)
	if !isQueryOrWrite(main) {
		return nil
	}
	question := &pb.Statement{Params: slices.Clone(statement.Params), ParamTypes: slices.Clone(statement.ParamTypes),
		MaxRows: 2} // the top of the plan, and its output
	calls := make([]string, len(doubts))
	for i, d := range doubts {
		// Beside an untyped NULL, a domain becomes its base type.
		calls[i] = fmt.Sprintf("pg_catalog.pg_typeof($%[1]d), pg_catalog.pg_typeof(COALESCE($%[1]d, NULL))", d.index+1)
		if question.Params[d.index] = null(); question.ParamTypes != nil {
			question.ParamTypes[d.index] = 0
		}
	}
	if with == "" {
		with = "WITH"
	} else {
		with += ","
	}
	question.Sql = fmt.Sprintf("EXPLAIN (VERBOSE, COSTS off) %s pgkeel_types AS (%s\n) SELECT ARRAY[%s]",
		with, main, strings.Join(calls, ", "))
	return question
}

// readText finishes a step whose rows have one column of text, and joins them.
func (c *conn) readText(t *step) (text string, failure *Failure) {
	r := &rows{conn: c, step: t}
	for row := make([]driver.Value, 1); r.Next(row) == nil; {
		text += fmt.Sprintln(row[0])
	}
	return text, t.finish()
}
