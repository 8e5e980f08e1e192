package pgkeel

import (
	"regexp"
	"strings"
	"unicode"
)

// The driver reads only enough of a statement to choose a route for it, to judge a lost one, and to
// ask about its parameters. In doubt it chooses the session, and the outcome Unknown.

const spaces = " \t\r\n\f"

var (
	readWords   = wordSet("select with values table")
	writeWords  = wordSet("insert update delete merge")
	beginWords  = wordSet("begin start")
	commitWords = wordSet("commit end prepare")
	// With one of these a query may write, lock rows, or see that its transaction is read-only.
	unplainWords = wordSet("insert update delete merge into share pg_settings")
	// What may stand before a parenthesis in a plain read: keywords, and common built-in functions.
	plainCalls = wordSet(`all and any array as between by case cast distinct else except exists filter
		from group having ilike in intersect join lateral like limit materialized not offset on or over
		row select some then union using values when where
		abs array_agg array_length avg bool_and bool_or cardinality ceil coalesce concat count
		date_part date_trunc dense_rank extract floor generate_series greatest json_agg
		json_build_object jsonb_agg jsonb_build_object lag lead least left length lower max min now
		nullif rank repeat replace right round row_number row_to_json string_agg substring sum to_char
		to_json to_jsonb trim unnest upper`)
	// Built-in functions that are run for their effect, and leave nothing in the session.
	statelessCalls = wordSet("pg_notify pg_sleep")
)

// isQueryOrWrite is false for DDL, transaction control, SET and the rest.
func isQueryOrWrite(sql string) bool {
	first := firstWord(sql)
	return readWords.has(first) || writeWords.has(first)
}

// isPlainRead reports whether a query, as far as its text shows, does the same in a read-only
// transaction. A user's function might not: it could catch the error of a refused write.
func isPlainRead(sql string) bool {
	return readWords.has(firstWord(sql)) && everyWord(sql, func(word string, called bool) bool {
		return !unplainWords.has(word) && (!called || plainCalls.has(word))
	})
}

// seemsStateless is true for a write, and for a query that calls only common built-in functions.
// Any other function may be called for the setting or lock that it leaves, and the service looks
// for those only in a session.
func seemsStateless(sql string) bool {
	first := firstWord(sql)
	return writeWords.has(first) || readWords.has(first) && everyWord(sql, func(word string, called bool) bool {
		return !called || plainCalls.has(word) || statelessCalls.has(word)
	})
}

// everyWord reports whether all words pass the test. A word is called if a parenthesis follows it.
func everyWord(sql string, passes func(word string, called bool) bool) bool {
	for sql != "" {
		word, rest := cutWord(sql)
		rest = strings.TrimLeft(rest, spaces+`"`)
		if !passes(word, word != "" && strings.HasPrefix(rest, "(")) {
			return false
		}
		sql = strings.TrimLeftFunc(rest, endsWord)
	}
	return true
}

// mayCommit reports whether the SQL could commit anything. Inside a transaction block not even a
// procedure can, so the first word of a lone statement decides.
func mayCommit(sql string, inTransaction bool) bool {
	if strings.Contains(strings.TrimRight(sql, spaces+";"), ";") {
		return true
	}
	first := firstWord(sql)
	if inTransaction {
		return first == "" || commitWords.has(first)
	}
	return !beginWords.has(first)
}

// sqlPiece matches a comment, a quotation, a word or any other character. It does not know nested
// comments, or dollar quotes with a tag. A text that it cuts wrongly is rejected by PostgreSQL.
var sqlPiece = regexp.MustCompile(`(?s)--[^\n\r]*|/\*.*?\*/|[eE]'(?:[^'\\]|\\.|'')*'|'[^']*'|"[^"]*"|\$\$.*?\$\$|\w+|\S`)

// cutWith splits a statement after its WITH clause, if it has one, and drops its closing semicolon.
// A WITH that writes cannot be nested in another, so a statement is wrapped by adding to its own.
func cutWith(sql string) (with, main string) {
	seeking := strings.EqualFold(firstWord(sql), "with")
	if !seeking && !strings.Contains(sql, ";") {
		return "", sql
	}
	start, end, depth, closedAt := 0, len(sql), 0, 0
	for _, span := range sqlPiece.FindAllStringIndex(sql, -1) {
		piece := sql[span[0]:span[1]]
		if strings.HasPrefix(piece, "--") || strings.HasPrefix(piece, "/*") {
			continue
		}
		if seeking && closedAt > 0 && (piece == "(" || readWords.has(piece) || writeWords.has(piece)) {
			start, seeking = closedAt, false
		}
		closedAt = 0
		switch piece {
		case "(":
			depth++
		case ")":
			if depth--; depth == 0 {
				closedAt = span[1]
			}
		}
		if piece != ";" {
			end = span[1]
		}
	}
	return sql[:start], sql[start:end]
}

// firstWord passes over spaces, parentheses and comments. It returns "" at a nested comment.
func firstWord(sql string) string {
	for {
		sql = strings.TrimLeft(sql, spaces+"(")
		if strings.HasPrefix(sql, "--") {
			sql = strings.TrimLeftFunc(sql, func(r rune) bool { return r != '\n' && r != '\r' })
		} else if rest, ok := strings.CutPrefix(sql, "/*"); ok {
			comment, after, _ := strings.Cut(rest, "*/")
			if strings.Contains(comment+"*", "/*") {
				return ""
			}
			sql = after
		} else {
			word, _ := cutWord(sql)
			return word
		}
	}
}

func cutWord(sql string) (word, rest string) {
	if end := strings.IndexFunc(sql, endsWord); end >= 0 {
		return sql[:end], sql[end:]
	}
	return sql, ""
}

func endsWord(r rune) bool { return r != '_' && !unicode.IsLetter(r) && !unicode.IsDigit(r) }

type words map[string]bool

func wordSet(list string) words {
	set := words{}
	for word := range strings.FieldsSeq(list) {
		set[word] = true
	}
	return set
}

// has ignores case. It runs for each word of each query, so it does not allocate.
func (w words) has(word string) bool {
	var lower [24]byte
	if len(word) > len(lower) {
		return false
	}
	for i := range len(word) {
		if lower[i] = word[i]; 'A' <= word[i] && word[i] <= 'Z' {
			lower[i] += 'a' - 'A'
		}
	}
	return w[string(lower[:len(word)])]
}
