package drivers

import (
	"testing"

	"pgkeel.dev/pgkeel"
	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

func TestAKeyedWriteIsAppliedOnce(t *testing.T) {
	s, proxy, _ := newProxiedSite(t)
	db := openAt(t, proxy.Address, "")
	for _, again := range []bool{false, true} {
		key := pgkeel.Key{Name: "one"}
		equal(t, one[int](t, db, insert+" RETURNING id + $1", &key, 10), 11)
		equal(t, key.Duplicate, again)

		key.Name = "batch"
		counts, err := pgkeel.WriteBatch(t.Context(), db, &key, pgkeel.Statement{SQL: insert},
			pgkeel.Statement{SQL: "UPDATE t SET id = id WHERE id < $1", Args: []any{9}})
		check(t, err)
		equal(t, counts, []int64{1, 2})
		equal(t, key.Duplicate, again)
	}
	failed(t, try(db, insert, &pgkeel.Key{Name: "one"}), "invalid_request", pgkeel.NotExecuted)

	key := pgkeel.Key{Name: "cut"}
	err := s.cutOnceCommitted(proxy, func() error { return try(db, insert, &key) })
	equal(t, failed(t, err, "connection_failed", pgkeel.Unknown).Retryable, true)
	equal(t, exec(t, db, insert, &key), 1)
	equal(t, key.Duplicate, true)
	s.insertedOnceEach(3)
}

func TestAKeyThatCouldNotKeepItsPromiseIsRefused(t *testing.T) {
	s, _, _ := newProxiedSite(t)
	db := s.open("")
	key := &pgkeel.Key{Name: "a"}
	_, noKey := pgkeel.WriteBatch(t.Context(), db, nil, pgkeel.Statement{SQL: insert})
	_, otherDriver := pgkeel.WriteBatch(t.Context(), s.direct, key, pgkeel.Statement{SQL: insert})
	for words, err := range map[string]error{
		"transaction of its own": try(begin(t, db), insert, key),
		"pinned":                 try(s.open("pin=true"), insert, key),
		"empty":                  try(db, insert, &pgkeel.Key{}),
		"one key":                try(db, insert, key, key),
		"as a pointer":           try(db, insert, (*pgkeel.Key)(nil)),
		"no rows":                db.QueryRow(insert, &pgkeel.Key{Name: "a", BufferIfUnavailable: true}).Err(),
		"no key":                 noKey,
		"not of this driver":     otherDriver,
	} {
		mentions(t, err, words)
	}
	equal(t, one[int](t, s.direct, "SELECT count(*) FROM t"), 0)
}

func TestABufferedWriteWaitsForTheDatabase(t *testing.T) {
	s, _, back := newProxiedSite(t, "PGKEEL_SPOOL_DIR="+t.TempDir())
	db := s.open("")
	state := func() pb.WriteState {
		response, _ := pgkeel.GetWrite(t.Context(), db, "later")
		return response.GetState()
	}
	equal(t, state(), pb.WriteState_WRITE_STATE_NOT_FOUND)
	back.Lead("")
	back.Cut()
	key := pgkeel.Key{Name: "later", BufferIfUnavailable: true}
	result, err := db.Exec(insert, &key)
	check(t, err)
	equal(t, key.Buffered, true)
	_, err = result.RowsAffected()
	mentions(t, err, "buffered")
	equal(t, state(), pb.WriteState_WRITE_STATE_BUFFERED)

	back.Lead(cluster.Address)
	eventually(t, "the replay", func() bool { return state() == pb.WriteState_WRITE_STATE_COMMITTED })
	s.insertedOnceEach(1)
}
