// A tour of pgkeel from Go. docs/clients.md says how to run it.
package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log"
	"math"
	"os"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	pb "example/gen/pgkeel/v1"
)

func connect() (*grpc.ClientConn, error) {
	transport := insecure.NewCredentials()
	if file := os.Getenv("PGKEEL_CLIENT_CA_FILE"); file != "" {
		var err error
		if transport, err = credentials.NewClientTLSFromFile(file, ""); err != nil {
			return nil, err
		}
	}
	address := cmp.Or(os.Getenv("PGKEEL_ADDRESS"), "127.0.0.1:50051")
	return grpc.NewClient(address, grpc.WithTransportCredentials(transport))
}

func sql(text string, params ...*pb.Value) *pb.Statement {
	return &pb.Statement{Sql: text, Params: params}
}

func integer(n int64) *pb.Value { return &pb.Value{Kind: &pb.Value_IntValue{IntValue: n}} }
func text(s string) *pb.Value   { return &pb.Value{Kind: &pb.Value_TextValue{TextValue: s}} }

// failureOf is nil when the status came from gRPC or a proxy, and so the outcome is unknown.
func failureOf(err error) *pb.Failure {
	for _, detail := range status.Convert(err).Details() {
		if failure, ok := detail.(*pb.Failure); ok {
			return failure
		}
	}
	return nil
}

func parameters(ctx context.Context, database pb.DatabaseServiceClient) error {
	statement := sql("SELECT $1::int8, 9007199254740993::int8", integer(math.MinInt64))
	response, err := database.Query(ctx, &pb.QueryRequest{Statement: statement})
	if err != nil {
		return err
	}
	values := response.Result.Rows[0].Values
	fmt.Println("parameters:", values[0].GetIntValue(), values[1].GetIntValue())
	return nil
}

func deadline(ctx context.Context, database pb.DatabaseServiceClient) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	_, err := database.Query(ctx, &pb.QueryRequest{Statement: sql("SELECT pg_sleep(60)")})
	failure := failureOf(err)
	if failure == nil {
		return err
	}
	fmt.Println("deadline:", failure.Code, failure.Outcome)
	return nil
}

func stream(ctx context.Context, database pb.DatabaseServiceClient) error {
	statement := sql("SELECT generate_series(1, $1::int)", integer(100_000))
	responses, err := database.StreamQuery(ctx, &pb.StreamQueryRequest{Statement: statement})
	if err != nil {
		return err
	}
	for rows := 0; ; {
		response, err := responses.Recv()
		if errors.Is(err, io.EOF) {
			fmt.Println("stream:", rows, "rows")
			return nil
		} else if err != nil {
			return err
		}
		rows += len(response.GetChunk().GetRows())
	}
}

func transaction(ctx context.Context, database pb.DatabaseServiceClient) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel() // ends the stream, which rolls back unless it has committed
	call, err := database.Transaction(ctx)
	if err != nil {
		return err
	}
	send := func(request *pb.TransactionRequest) (*pb.TransactionResponse, error) {
		// After io.EOF, Recv has the reason.
		if err := call.Send(request); err != nil && !errors.Is(err, io.EOF) {
			return nil, err
		}
		reply, err := call.Recv()
		if failure := reply.GetFailure(); failure != nil {
			return nil, errors.New(failure.Message)
		}
		return reply, err
	}
	run := func(text string, params ...*pb.Value) (*pb.TransactionResponse, error) {
		step := &pb.TransactionRequest_Statement{Statement: sql(text, params...)}
		return send(&pb.TransactionRequest{Step: step})
	}

	if _, err := run("CREATE TABLE IF NOT EXISTS example_notes (id serial PRIMARY KEY, body text)"); err != nil {
		return err
	}
	reply, err := run("INSERT INTO example_notes (body) VALUES ('draft') RETURNING id")
	if err != nil {
		return err
	}
	note := reply.GetResult().Rows[0].Values[0]
	if _, err := run("UPDATE example_notes SET body = 'final' WHERE id = $1", note); err != nil {
		return err
	}
	commit := &pb.TransactionRequest_Commit_{Commit: &pb.TransactionRequest_Commit{}}
	if reply, err = send(&pb.TransactionRequest{Step: commit}); err != nil {
		return err
	}
	fmt.Println("transaction:", reply.GetEnded())
	return nil
}

func keyedWrite(ctx context.Context, database pb.DatabaseServiceClient) error {
	request := &pb.QueryRequest{
		Statement: sql("INSERT INTO example_notes (body) VALUES ($1)", text("once")),
		Write:     &pb.WriteOptions{IdempotencyKey: rand.Text()},
	}
	for range 2 { // as a retry would
		response, err := database.Query(ctx, request)
		if err != nil {
			return err
		}
		if response.Info.Duplicate {
			fmt.Println("keyed write: duplicate")
		} else {
			fmt.Println("keyed write: applied")
		}
	}
	return nil
}

func tour() error {
	connection, err := connect()
	if err != nil {
		return err
	}
	defer connection.Close()
	database := pb.NewDatabaseServiceClient(connection)

	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	if token := os.Getenv("PGKEEL_TOKEN"); token != "" {
		ctx = metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+token)
	}
	for _, step := range []func(context.Context, pb.DatabaseServiceClient) error{
		parameters, deadline, stream, transaction, keyedWrite,
	} {
		if err := step(ctx, database); err != nil {
			return err
		}
	}
	return nil
}

func main() {
	log.SetFlags(0)
	err := tour()
	if failure := failureOf(err); failure != nil {
		log.Fatalf("%v: %s %s", failure.Code, failure.Message, failure.Suggestion)
	} else if err != nil {
		log.Fatal(err)
	}
}
