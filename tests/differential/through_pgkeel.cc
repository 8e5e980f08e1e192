#include "tests/differential/through_pgkeel.h"

#include <grpcpp/client_context.h>

#include <string>

#include "absl/strings/str_cat.h"
#include "tests/support/calls.h"
#include "tests/support/multiplex_stream.h"
#include "tests/support/session_call.h"

namespace pgkeel::test {
namespace {

v1::CallOptions OptionsOf(const Call& call) {
  v1::CallOptions options;
  options.mutable_settings()->insert(call.settings.begin(), call.settings.end());
  options.set_isolation(call.isolation);
  options.set_read_only(call.read_only);
  options.set_deferrable(call.deferrable);
  return options;
}

// Readies the context, and returns a request with the call's options.
template <typename Message>
Message Open(const Call& call, grpc::ClientContext& context) {
  SetDeadline(context, kPatience);
  if (!call.token.empty()) context.AddMetadata("authorization", "Bearer " + call.token);
  Message request;
  *request.mutable_options() = OptionsOf(call);
  return request;
}

v1::Failure FailureIn(const grpc::Status& status) {
  v1::Failure unexplained;
  unexplained.set_message(status.error_message());
  return DecodeFailure(status).value_or(unexplained);
}

// As the tag that PostgreSQL gives a commit that did not happen.
void AddOutcome(const v1::Failure& failure, Transcript& transcript) {
  transcript.AddLine(failure.outcome() == v1::OUTCOME_ROLLED_BACK
                         ? "ROLLBACK"
                         : v1::Outcome_Name(failure.outcome()));
}

void SendQuery(const Server& server, const Call& call, const Step& step, Transcript& transcript) {
  grpc::ClientContext context;
  auto request = Open<v1::QueryRequest>(call, context);
  *request.mutable_statement() = StatementOf(step);
  const Answer answer = Query(server, request, context);
  answer.ok() ? transcript.Add(answer.result()) : transcript.Add(FailureIn(answer.status));
}

void SendStream(const Server& server, const Call& call, const Step& step, Transcript& transcript) {
  grpc::ClientContext context;
  auto request = Open<v1::StreamQueryRequest>(call, context);
  *request.mutable_statement() = StatementOf(step);
  const auto reader = server.database().StreamQuery(&context, request);
  v1::Result whole;
  for (v1::StreamQueryResponse part; reader->Read(&part);) whole.MergeFrom(part.chunk());
  const grpc::Status status = reader->Finish();
  status.ok() ? transcript.Add(whole) : transcript.Add(FailureIn(status));
}

void SendMultiplexed(const Server& server, const Call& call, Transcript& transcript) {
  MultiplexStream stream(server, {.token = call.token});
  v1::QueryRequest request;
  *request.mutable_options() = OptionsOf(call);
  for (const Step& step : call.steps) {
    *request.mutable_statement() = StatementOf(step);
    const MultiplexedAnswer answer = stream.Run(request);
    answer.ok() ? transcript.Add(answer.result()) : transcript.Add(answer.failure);
  }
}

void SendBatch(const Server& server, const Call& call, bool independent, Transcript& transcript) {
  grpc::ClientContext context;
  auto request = Open<v1::BatchRequest>(call, context);
  request.set_independent(independent);
  for (const Step& step : call.steps) *request.add_statements() = StatementOf(step);
  v1::BatchResponse response;
  if (const grpc::Status status = server.database().Batch(&context, request, &response);
      !status.ok()) {
    const v1::Failure failure = FailureIn(status);
    transcript.Add(failure);
    if (failure.has_statement_index()) {
      transcript.AddLine(absl::StrCat("at statement ", failure.statement_index()));
    }
  }
  for (const v1::BatchEntry& entry : response.entries()) {
    entry.has_result() ? transcript.Add(entry.result()) : transcript.Add(entry.failure());
  }
  if (response.incomplete()) transcript.AddLine("incomplete");
}

void SendTransaction(const Server& server, const Call& call, Transcript& transcript) {
  grpc::ClientContext context;
  auto request = Open<v1::TransactionRequest>(call, context);
  const auto stream = server.database().Transaction(&context);
  v1::TransactionResponse reply;
  bool aborted = false;
  for (const Step& step : call.steps) {
    *request.mutable_statement() = StatementOf(step);
    if (!stream->Write(request) || !stream->Read(&reply)) break;
    request.Clear();
    aborted = reply.has_failure();
    aborted ? transcript.Add(reply.failure()) : transcript.Add(reply.result());
    transcript.Add(reply.notices());
  }
  request.mutable_commit();
  stream->Write(request);
  while (stream->Read(&reply)) {
    transcript.Add(reply.notices());
    transcript.AddLine(reply.ended() == v1::OUTCOME_COMMITTED ? "COMMIT" : reply.DebugString());
  }
  const grpc::Status status = stream->Finish();
  if (status.ok()) return;
  // PostgreSQL answers the commit of an aborted transaction with a tag, and pgkeel with a status.
  const v1::Failure failure = FailureIn(status);
  if (!aborted) transcript.Add(failure);
  AddOutcome(failure, transcript);
}

StepAnswer SendStep(SessionCall& session, const Step& step, Transcript& transcript) {
  v1::SessionRequest request;
  *request.mutable_statement() = StatementOf(step);
  StepAnswer answer = session.Run(request);
  answer.ok() ? transcript.Add(answer.results.at(0)) : transcript.Add(WithEveryNotice(answer));
  return answer;
}

// Puts the results as an atomic Batch has them.
void SendPipelined(SessionCall& session, const Call& call, Transcript& transcript) {
  v1::SessionRequest request = StatementsStep({"BEGIN"});
  auto& list = *request.mutable_statements();
  for (const Step& step : call.steps) *list.add_statements() = StatementOf(step);
  list.add_statements()->set_sql("COMMIT");
  StepAnswer answer = session.Run(request);
  const std::size_t count = call.steps.size();
  if (!answer.ok()) {
    transcript.Add(WithEveryNotice(answer));
    const std::size_t index = answer.failure.statement_index();
    if (index <= count) transcript.AddLine(absl::StrCat("at statement ", index - 1));
    return;
  }
  answer.results.at(count).mutable_notices()->MergeFrom(answer.results.at(count + 1).notices());
  for (std::size_t i = 1; i <= count; ++i) transcript.Add(answer.results[i]);
}

// Puts the results as a Transaction has them.
void SendBlock(SessionCall& session, const Call& call, Transcript& transcript) {
  StepAnswer last = session.Run("BEGIN");
  for (const Step& step : call.steps) last = SendStep(session, step, transcript);
  const StepAnswer commit = session.Run("COMMIT");
  if (commit.ok()) {
    transcript.Add(commit.results.at(0).notices());
    transcript.AddLine(commit.Text());
    return;
  }
  if (last.transaction != kFailedTransaction) transcript.Add(commit.failure);
  AddOutcome(commit.failure, transcript);
}

void SendSession(const Server& server, const Call& call, Route route, Transcript& transcript) {
  SessionCall session(server, {.options = OptionsOf(call), .token = call.token});
  if (route == Route::kSessionStatements) SendPipelined(session, call, transcript);
  if (route == Route::kSessionBlock) SendBlock(session, call, transcript);
  if (route == Route::kSession) SendStep(session, call.steps.at(0), transcript);
  if (const Ending ending = session.Close(); !ending.ok()) {
    transcript.AddLine("closed with " + ending.status.error_message());
  }
}

}  // namespace

Transcript ThroughPgkeel(const Server& server, const Call& call, Route route) {
  Transcript transcript;
  switch (route) {
    case Route::kQuery:
      for (const Step& step : call.steps) SendQuery(server, call, step, transcript);
      break;
    case Route::kStream:
      for (const Step& step : call.steps) SendStream(server, call, step, transcript);
      break;
    case Route::kMultiplex:
      SendMultiplexed(server, call, transcript);
      break;
    case Route::kIndependentBatch:
    case Route::kAtomicBatch:
      SendBatch(server, call, route == Route::kIndependentBatch, transcript);
      break;
    case Route::kTransaction:
      SendTransaction(server, call, transcript);
      break;
    case Route::kSession:
      for (const Step& step : call.steps) {
        Call alone = call;
        alone.steps = {step};
        SendSession(server, alone, route, transcript);
      }
      break;
    case Route::kSessionStatements:
    case Route::kSessionBlock:
      SendSession(server, call, route, transcript);
      break;
  }
  return transcript;
}

}  // namespace pgkeel::test
