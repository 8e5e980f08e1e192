// Callers that would make the server hold too much, beside one that must not notice.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <algorithm>
#include <list>
#include <string>
#include <vector>

#include "tests/faults/memory_test.h"
#include "tests/support/certificates.h"
#include "tests/support/flood.h"
#include "tests/support/server_test.h"
#include "tests/support/standard_services.h"

namespace pgkeel::test {
namespace {

using testing::AnyOf;
using testing::Contains;
using testing::Each;

constexpr const char* kWaitForLock = "SELECT length($1::text) FROM pg_advisory_xact_lock_shared(1)";

// The failures of grpc.health.v1 say nothing of the service's state.
MATCHER(IsInvalid, "is invalid_request") { return arg.failure.code() == kInvalidRequest; }

// A QueryRequest whose statement has one parameter: an array of `count` NULLs.
grpc::ByteBuffer ArrayOfNulls(std::size_t count) {
  std::string elements;
  elements.reserve(count * 4);
  for (std::size_t i = 0; i < count; ++i) elements.append("\x0a\x02\x08\x00", 4);
  v1::QueryRequest request = Request("SELECT cardinality($1::int[])", {Array({})});
  v1::Value& value = *request.mutable_statement()->mutable_params(0);
  value.Clear();
  v1::Value::GetReflection()->MutableUnknownFields(&value)->AddLengthDelimited(
      v1::Value::kArrayValueFieldNumber, elements);
  return Encoded(request);
}

TEST_F(MemoryTest, LargeRequestsPastTheBudgetAreRefusedAtOnce) {
  Begin();
  const v1::Statement large = Statement(kWaitForLock, {Text(std::string(15 * kMiB, 'x'))});
  v1::QueryRequest query;
  *query.mutable_statement() = large;
  v1::TransactionRequest step;
  *step.mutable_statement() = large;
  for (const auto& [path, message] : {std::pair(kQueryPath, Encoded(query)),
                                      {kBatchPath, Encoded(BatchOf({large}))},
                                      {kStreamPath, Encoded(query)},
                                      {kTransactionPath, Encoded(step)}}) {
    SCOPED_TRACE(path);
    sql().Exec("SELECT pg_advisory_lock(1)");
    Flood flood(server().address(), message, {.path = path, .calls = 100});

    ASSERT_TRUE(Eventually([&] {
      const int running = Running("advisory");
      return running > 0 && std::ssize(flood.Endings()) + running == 100;
    }));

    EXPECT_THAT(flood.Endings(), Each(FailsWith(kPoolExhausted, kNotExecuted)));
    EXPECT_TRUE(flood.Endings().at(0).failure.retryable());
    EXPECT_GT(Reserved(), 15 * kMiB);
    EXPECT_TRUE(IsServing(server(), "liveness"));
    sql().Exec("SELECT pg_advisory_unlock(1)");
    flood.Await();
  }
  EXPECT_THAT(Send(Encoded(query)), Each(Succeeds()));
  EXPECT_EQ(server().Metric("pgkeel_memory_budget_bytes"), 256 * kMiB);
  ExpectUnharmed(512);
}

TEST_F(MemoryTest, WhatEarlierCallsLeftInLibpqIsBoundedToo) {
  Begin({{"POOL_MIN_SIZE", "10"}});
  const std::string pause = " FROM pg_sleep(0.2)";
  const v1::Value large = Text(std::string(15 * kMiB, 'x'));

  Send(Encoded(Request("SELECT repeat(repeat('x', 1000), 23000)" + pause)), {.calls = 9});
  for (int wave = 0; wave < 3; ++wave) {
    Send(Encoded(Request("SELECT length($1::text)" + pause, {large})), {.calls = 3});
  }

  // The idle server, and 64 MiB that the pool may keep. The nine rows alone would take 197 MiB.
  EXPECT_TRUE(Eventually([&] {
    return server().process().ResidentBytes() < 140 * kMiB + kMemorySlack;
  })) << server().process().ResidentBytes() / kMiB;
  EXPECT_GT(server().Metric(R"(pgkeel_pool_recycles_total{reason="oversized"})"), 0);
  ExpectUnharmed(512);
}

TEST_F(MemoryTest, AHugeRequestIsRefusedUnreadOnEveryRpcAndPort) {
  Begin({}, "s3cret");
  const auto unauthenticated = FailsWith(v1::FAILURE_CODE_UNAUTHENTICATED, kNotExecuted);
  const auto invalid = FailsWith(kInvalidRequest, kNotExecuted);
  for (const char* path : {kQueryPath, kStreamPath, kTransactionPath, kSessionPath, kCopyInPath,
                           kCopyOutPath, kListenPath, "/pgkeel.v1.DatabaseService/Health",
                           "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
                           "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo"}) {
    SCOPED_TRACE(path);
    ASSERT_THAT(Send(Zeros(400), {.path = path, .calls = 20}), Each(unauthenticated));
    EXPECT_THAT(Send(Zeros(400), {.path = path, .calls = 20, .token = "s3cret"}), Each(invalid));
    EXPECT_THAT(Send(Zeros(17), {.path = path, .token = "s3cret"}), Each(invalid));
  }
  for (const std::string& address : {server().address(), ProbeAddress()}) {
    for (const char* path : {"/grpc.health.v1.Health/Check", "/grpc.health.v1.Health/Watch"}) {
      EXPECT_THAT(Flood(address, Zeros(400), {.path = path, .calls = 20}).Await(),
                  Each(IsInvalid()));
    }
    for (const Ending& ending : Flood(address, Zeros(400), {.path = "/no.Such/Method"}).Await()) {
      EXPECT_EQ(ending.status.error_code(), grpc::UNIMPLEMENTED);
    }
  }
  ExpectUnharmed(100);
}

TEST_F(MemoryTest, AHighlyCompressedRequestIsStoppedEarly) {
  Begin({}, "s3cret");
  const auto invalid = FailsWith(kInvalidRequest, kNotExecuted);
  Flood anonymous(server().address(), Zeros(400), {.compression = GRPC_COMPRESS_GZIP});
  Flood known(server().address(), Zeros(400),
              {.token = "s3cret", .compression = GRPC_COMPRESS_GZIP});
  EXPECT_THAT(anonymous.Await(), Each(FailsWith(v1::FAILURE_CODE_UNAUTHENTICATED, kNotExecuted)));
  EXPECT_THAT(known.Await(), Each(invalid));

  EXPECT_THAT(
      Send(Zeros(20), {.calls = 10, .token = "s3cret", .compression = GRPC_COMPRESS_DEFLATE}),
      Each(invalid));
  const FloodOptions probe{
      .path = "/grpc.health.v1.Health/Check", .calls = 10, .compression = GRPC_COMPRESS_GZIP};
  EXPECT_THAT(Flood(ProbeAddress(), Zeros(3), probe).Await(), Each(IsInvalid()));
  ExpectUnharmed(100);
}

TEST_F(MemoryTest, RequestsAreMeasuredInsideTlsToo) {
  const Authority authority;
  const Identity identity = authority.Issue("server");
  Begin({{"PGKEEL_TLS_CERT_FILE", folder_.Write("cert", identity.certificate)},
         {"PGKEEL_TLS_KEY_FILE", folder_.Write("key", identity.key)}},
        "", authority.certificate());
  const FloodOptions four{.calls = 4, .authority = authority.certificate()};

  EXPECT_THAT(Send(Zeros(400), four), Each(FailsWith(kInvalidRequest, kNotExecuted)));
  EXPECT_THAT(
      Send(Encoded(Request("SELECT length($1::text)", {Text(std::string(2 * kMiB, 'x'))})), four),
      Each(Succeeds()));

  ExpectUnharmed(100);
}

TEST_F(MemoryTest, CompressedRequestsWork) {
  Start();
  std::string text;
  for (int i = 0; i < 200'000; ++i) text += std::to_string(i);
  const v1::QueryRequest request = Request("SELECT $1::text", {Text(text)});
  for (const auto algorithm : {GRPC_COMPRESS_GZIP, GRPC_COMPRESS_DEFLATE}) {
    grpc::ClientContext context;
    SetDeadline(context, kPatience);
    context.set_compression_algorithm(algorithm);
    EXPECT_TRUE(Query(server(), request, context).Text() == text);

    // Each message of a stream is compressed or not, by itself.
    grpc::ClientContext streaming;
    SetDeadline(streaming, kPatience);
    streaming.set_compression_algorithm(algorithm);
    const auto stream = server().database().Transaction(&streaming);
    v1::TransactionRequest step;
    *step.mutable_statement() = request.statement();
    for (const grpc::WriteOptions& how :
         {grpc::WriteOptions(), grpc::WriteOptions().set_no_compression(), grpc::WriteOptions()}) {
      v1::TransactionResponse reply;
      ASSERT_TRUE(stream->Write(step, how) && stream->Read(&reply));
      EXPECT_TRUE(reply.result().rows().at(0).values().at(0).text_value() == text);
    }
    streaming.TryCancel();
  }
}

TEST_F(MemoryTest, ARequestIsWeighedAsItWillBeOnceParsed) {
  Begin();

  EXPECT_THAT(Send(ArrayOfNulls(4'000'000), {.calls = 2}),
              Each(FailsWith(kInvalidRequest, kNotExecuted)));
  EXPECT_THAT(Send(ArrayOfNulls(200'000)), Each(Succeeds()));

  ExpectUnharmed(128);
}

TEST_F(MemoryTest, AResultIsWeighedAsItIsCollected) {
  Begin({{"PGKEEL_MEMORY_BUDGET", "16MiB"}});
  const std::string rows = "SELECT NULL, NULL FROM generate_series(1, 300000)";
  const std::string cell = "SELECT repeat('x', 4000000)";

  EXPECT_THAT(Query(server(), rows).failure.code(), kResultTooLarge);
  EXPECT_THAT(Batch(server(), BatchOfSql({rows})).failure.code(), kResultTooLarge);
  const BatchAnswer apart = Batch(server(), BatchOfSql({rows, "SELECT 2"}, Mode::kIndependent));
  EXPECT_THAT(apart.FailureOf(0), IsFailure(kResultTooLarge, kCommitted));
  EXPECT_EQ(apart.Text(1), "2");
  EXPECT_THAT(Txn(server()).Run(rows).failure(), IsFailure(kResultTooLarge, kRolledBack));
  EXPECT_THAT(Stream(server(), cell).Finish().failure.code(), kResultTooLarge);
  EXPECT_THAT(Stream(server(), rows).Finish(), Succeeds());

  ExpectUnharmed(100);
}

TEST_F(MemoryTest, ATransactionGivesBackWhatEachStatementTook) {
  Begin({{"PGKEEL_MEMORY_BUDGET", "32MiB"}});
  const std::string text(kMiB, 'x');
  Txn txn(server());
  for (int i = 0; i < 40; ++i) ASSERT_TRUE(txn.Text("SELECT $1::text", {Text(text)}) == text) << i;

  // And a message that does not fit ends it.
  EXPECT_THAT(txn.Run("SELECT $1::text", {Text(std::string(8 * kMiB, 'x'))}).failure(),
              IsFailure(kInvalidRequest, kRolledBack));
  ExpectUnharmed(100);
}

TEST_F(MemoryTest, UnreadAnswersCountAgainstTheBudget) {
  Begin({{"PGKEEL_MEMORY_BUDGET", "64MiB"}});
  const grpc::ByteBuffer request = Encoded(Request("SELECT repeat('x', 2000000)"));
  for (const char* path : {kQueryPath, kStreamPath}) {
    SCOPED_TRACE(path);
    const double before = Refusals();
    Flood flood(server().address(), request, {.path = path, .calls = 120, .reads = false});

    EXPECT_TRUE(Eventually([&] { return Refusals() >= before + 90; }));

    const std::vector<Ending> endings = flood.Await();
    EXPECT_THAT(endings, Contains(Succeeds()));
    for (const Ending& ending : endings) {
      EXPECT_THAT(ending.failure.code(), AnyOf(kPoolExhausted, v1::FAILURE_CODE_UNSPECIFIED));
    }
  }
  ExpectUnharmed(192);
}

TEST_F(MemoryTest, NeitherAnUnreadAnswerNorAMissingRequestIsHeldForEver) {
  Start({{"PGKEEL_STREAM_IDLE_TIMEOUT", "2s"}, {"PGKEEL_MAX_TIMEOUT", "2s"}});
  Flood unread(server().address(), Encoded(Request("SELECT repeat('x', 2000000)")),
               {.reads = false});
  ASSERT_TRUE(Eventually([&] { return Reserved() > 2'000'000; }));
  grpc::ClientContext context;
  SetDeadline(context, kPatience);
  const grpc::internal::RpcMethod method(kQueryPath, grpc::internal::RpcMethod::BIDI_STREAMING);
  const std::unique_ptr<grpc::ClientReaderWriter<v1::QueryRequest, v1::QueryResponse>> silent(
      grpc::internal::ClientReaderWriterFactory<v1::QueryRequest, v1::QueryResponse>::Create(
          server().channel().get(), method, &context));

  EXPECT_THAT(Ending(silent->Finish()), FailsWith(kTimeout, kNotExecuted));
  EXPECT_TRUE(Eventually([&] { return Reserved() < kMiB; }));
  EXPECT_FALSE(unread.Await().at(0).ok());
}

TEST_F(MemoryTest, IdleStreamsCannotCrowdOutSmallCalls) {
  Begin({{"PGKEEL_MEMORY_BUDGET", "64MiB"}});
  {
    std::list<HealthWatch> watches;
    for (int i = 0; i < 600; ++i) watches.emplace_back(server().channel(), "");
    EXPECT_EQ(watches.front().Next(), "SERVING");
    EXPECT_EQ(watches.back().Next(), "ended");

    std::list<Txn> idle;
    for (int i = 0; i < 800; ++i) idle.emplace_back(server());
    ASSERT_TRUE(Eventually([&] { return Refusals() > 100; }));
    EXPECT_THAT(idle.back().Finish(), FailsWith(kPoolExhausted, kNotExecuted));

    EXPECT_THAT(Query(server(), "SELECT 1"), Succeeds());
    EXPECT_TRUE(IsServing(server(), "liveness"));
    EXPECT_TRUE(IsServing(Dial(ProbeAddress()), "liveness"));
  }
  ExpectUnharmed(128);
}

}  // namespace
}  // namespace pgkeel::test
