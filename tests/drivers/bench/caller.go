// The Go callers of the drivers' benchmark. contenders.py starts this program, and describes what
// it reads and writes.
package main

import (
	"database/sql"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	_ "github.com/jackc/pgx/v5/stdlib"

	_ "pgkeel.dev/pgkeel"
)

const maxCallers = 64

func main() {
	db, err := sql.Open(os.Args[1], os.Args[2])
	check(err)
	db.SetMaxIdleConns(maxCallers)
	accounts, err := strconv.Atoi(os.Args[3])
	check(err)
	for {
		var work string
		var callers int
		var seconds float64
		if _, err := fmt.Scanln(&work, &callers, &seconds); err != nil {
			return
		}
		start := time.Now()
		var count int64
		if work == "fetch" {
			count = fetchAll(db, accounts)
		} else {
			count = selectUntil(db, accounts, callers, start.Add(time.Duration(seconds*float64(time.Second))))
		}
		fmt.Println(count, time.Since(start).Seconds())
	}
}

func selectUntil(db *sql.DB, accounts, callers int, end time.Time) int64 {
	var count atomic.Int64
	var group sync.WaitGroup
	for range callers {
		group.Go(func() {
			for time.Now().Before(end) {
				id, balance := 1+rand.N(accounts), 0
				check(db.QueryRow("SELECT balance FROM accounts WHERE id = $1", id).Scan(&balance))
				if balance != -id {
					log.Fatalf("account %d has the balance %d", id, balance)
				}
				count.Add(1)
			}
		})
	}
	group.Wait()
	return count.Load()
}

func fetchAll(db *sql.DB, accounts int) int64 {
	rows, err := db.Query("SELECT id, branch, balance, filler FROM accounts")
	check(err)
	var count, sum, id, branch, balance int
	var filler string
	for rows.Next() {
		check(rows.Scan(&id, &branch, &balance, &filler))
		if branch != id%10 || balance != -id || len(filler) != 32 {
			log.Fatalf("account %d is wrong", id)
		}
		count, sum = count+1, sum+id
	}
	check(rows.Err())
	if count != accounts || sum != accounts*(accounts+1)/2 {
		log.Fatalf("%d rows came, whose ids add up to %d", count, sum)
	}
	return int64(count)
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
