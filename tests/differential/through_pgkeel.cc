#include "tests/differential/through_pgkeel.h"

#include <grpcpp/client_context.h>

#include <cstdint>

#include "absl/strings/str_cat.h"
#include "tests/support/calls.h"

namespace pgkeel::test {
namespace {

v1::Statement StatementOf(const Step& step) {
  v1::Statement statement;
  statement.set_sql(step.sql);
  for (const Param& param : step.params) {
    if (param.declared) {
      statement.mutable_param_types()->Resize(statement.params_size(), 0);
      statement.add_param_types(static_cast<std::uint32_t>(param.type));
    }
    *statement.add_params() = param.value;
  }
  return statement;
}

// Readies the context, and returns a request with the call's options.
template <typename Message>
Message Open(const Call& call, grpc::ClientContext& context) {
  SetDeadline(context, kPatience);
  if (!call.token.empty()) context.AddMetadata("authorization", "Bearer " + call.token);
  Message request;
  v1::CallOptions& options = *request.mutable_options();
  options.mutable_settings()->insert(call.settings.begin(), call.settings.end());
  options.set_isolation(call.isolation);
  options.set_read_only(call.read_only);
  options.set_deferrable(call.deferrable);
  return request;
}

v1::Failure FailureIn(const grpc::Status& status) {
  v1::Failure unexplained;
  unexplained.set_message(status.error_message());
  return DecodeFailure(status).value_or(unexplained);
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
  transcript.AddLine(failure.outcome() == v1::OUTCOME_ROLLED_BACK
                         ? "ROLLBACK"
                         : v1::Outcome_Name(failure.outcome()));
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
    case Route::kIndependentBatch:
    case Route::kAtomicBatch:
      SendBatch(server, call, route == Route::kIndependentBatch, transcript);
      break;
    case Route::kTransaction:
      SendTransaction(server, call, transcript);
      break;
  }
  return transcript;
}

}  // namespace pgkeel::test
