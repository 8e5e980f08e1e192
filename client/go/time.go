package pgkeel

import (
	"bytes"
	"errors"
	"fmt"
	"time"
)

var errNotISO = errors.New("it is not in the ISO style; leave DateStyle's output as it is")

// formatTime writes the wall clock and its offset. So a timestamptz gets the instant, and a
// timestamp or a date gets the wall clock. Digits after the microsecond are dropped.
func formatTime(t time.Time) string {
	year, era := t.Year(), ""
	if year <= 0 {
		year, era = 1-year, " BC"
	}
	// The layout for an offset loses the sign of one that is under a minute.
	_, offset := t.Zone()
	sign := '+'
	if offset < 0 {
		sign, offset = '-', -offset
	}
	return fmt.Sprintf("%04d-%s%c%02d:%02d:%02d%s", year, t.Format("01-02 15:04:05.999999"),
		sign, offset/3600, offset/60%60, offset%60, era)
}

// parseTime reads a date, a timestamp or a timestamptz. The last comes back in the local zone, and
// the others in UTC. time.Parse takes neither BC nor a year of more than four digits.
func parseTime(text []byte) (time.Time, error) {
	text, beforeChrist := bytes.CutSuffix(text, []byte(" BC"))
	f := timeFields(text)
	year, yearDigits := f.digits()
	if beforeChrist {
		year = 1 - year
	}
	month, day := f.after('-'), f.after('-')
	hour, minute, second := f.after(' '), f.after(':'), f.after(':')
	nanoseconds := 0
	if f.skip('.') {
		var count int
		for nanoseconds, count = f.digits(); count < 9; count++ {
			nanoseconds *= 10
		}
	}
	t := time.Date(year, time.Month(month), day, hour, minute, second, nanoseconds, time.UTC)
	if west := f.skip('-'); west || f.skip('+') {
		hours, _ := f.digits()
		offset := time.Duration(hours*3600+f.after(':')*60+f.after(':')) * time.Second
		if west {
			offset = -offset
		}
		t = t.Add(-offset).Local()
	}
	if len(f) > 0 || yearDigits < 4 || day == 0 {
		return time.Time{}, errNotISO
	}
	return t, nil
}

// timeFields is the unread part of a time's text.
type timeFields []byte

func (f *timeFields) skip(separator byte) bool {
	if len(*f) == 0 || (*f)[0] != separator {
		return false
	}
	*f = (*f)[1:]
	return true
}

func (f *timeFields) digits() (number, count int) {
	for ; count < len(*f) && '0' <= (*f)[count] && (*f)[count] <= '9'; count++ {
		number = number*10 + int((*f)[count]-'0')
	}
	*f = (*f)[count:]
	return number, count
}

// after returns the number behind the separator, or 0 if something else comes next.
func (f *timeFields) after(separator byte) int {
	if !f.skip(separator) {
		return 0
	}
	number, _ := f.digits()
	return number
}
