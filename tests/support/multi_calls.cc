#include "tests/support/multi_calls.h"

#include <stdexcept>
#include <utility>

#include "tests/support/values.h"

namespace pgkeel::test {
namespace {

std::string FirstCell(const v1::Result& result) {
  return result.rows().empty() ? result.command_tag() : ToText(result.rows(0).values(0));
}

v1::StreamQueryRequest StreamRequest(const std::string& sql) {
  v1::StreamQueryRequest request;
  request.mutable_statement()->set_sql(sql);
  return request;
}

}  // namespace

Ending::Ending(grpc::Status ended)
    : status(std::move(ended)), failure(DecodeFailure(status).value_or(v1::Failure())) {}

std::ostream& operator<<(std::ostream& stream, const Ending& ending) {
  return stream << "status " << ending.status.error_code() << " " << ending.status.error_message()
                << " " << ending.failure.ShortDebugString();
}

std::string BatchAnswer::Text(int statement) const {
  if (!ok()) return status.error_message();
  const v1::BatchEntry& entry = response.entries().at(statement);
  return entry.has_result() ? FirstCell(entry.result()) : entry.failure().message();
}

v1::BatchRequest BatchOf(const std::vector<v1::Statement>& statements, Mode mode) {
  v1::BatchRequest request;
  request.mutable_statements()->Add(statements.begin(), statements.end());
  request.set_independent(mode == Mode::kIndependent);
  return request;
}

v1::BatchRequest BatchOfSql(const std::vector<std::string>& sql, Mode mode) {
  v1::BatchRequest request = BatchOf({}, mode);
  for (const std::string& text : sql) request.add_statements()->set_sql(text);
  return request;
}

BatchAnswer Batch(const Server& server, const v1::BatchRequest& request,
                  std::chrono::nanoseconds deadline) {
  grpc::ClientContext context;
  SetDeadline(context, deadline);
  v1::BatchResponse response;
  const grpc::Status status = server.database().Batch(&context, request, &response);
  return {Ending(status), std::move(response)};
}

Stream::Stream(const Server& server, const v1::StreamQueryRequest& request,
               std::chrono::nanoseconds deadline)
    : stub_(v1::DatabaseService::NewStub(server.NewChannel())) {
  SetDeadline(context_, deadline);
  reader_ = stub_->StreamQuery(&context_, request);
}

Stream::Stream(const Server& server, const std::string& sql, std::chrono::nanoseconds deadline)
    : Stream(server, StreamRequest(sql), deadline) {}

Stream::~Stream() { Cancel(); }

std::optional<v1::StreamQueryResponse> Stream::Next() {
  v1::StreamQueryResponse message;
  if (!reader_->Read(&message)) return std::nullopt;
  rows_ += message.chunk().rows_size();
  return message;
}

Ending Stream::Finish(std::vector<v1::StreamQueryResponse>* messages) {
  while (auto message = Next()) {
    if (messages != nullptr) messages->push_back(*std::move(message));
  }
  return Ending(reader_->Finish());
}

Txn::Txn(const Server& server, std::optional<v1::CallOptions> options,
         std::chrono::nanoseconds deadline)
    : options_(std::move(options)) {
  SetDeadline(context_, deadline);
  stream_ = server.database().Transaction(&context_);
}

Txn::~Txn() { Cancel(); }

std::optional<v1::TransactionResponse> Txn::Send(v1::TransactionRequest request) {
  if (auto options = std::exchange(options_, std::nullopt)) *request.mutable_options() = *options;
  v1::TransactionResponse reply;
  if (ending_ || !stream_->Write(request) || !stream_->Read(&reply)) return std::nullopt;
  return reply;
}

v1::TransactionResponse Txn::Run(const std::string& sql, const std::vector<v1::Value>& params) {
  v1::TransactionRequest request;
  *request.mutable_statement() = Statement(sql, params);
  if (auto reply = Send(request)) return *reply;
  v1::TransactionResponse ended;
  *ended.mutable_failure() = Finish().failure;
  return ended;
}

std::string Txn::Text(const std::string& sql, const std::vector<v1::Value>& params) {
  const v1::TransactionResponse reply = Run(sql, params);
  return reply.has_result() ? FirstCell(reply.result()) : reply.failure().message();
}

Ending Txn::Commit() {
  v1::TransactionRequest request;
  request.mutable_commit();
  return End(request, v1::OUTCOME_COMMITTED);
}

Ending Txn::Rollback() {
  v1::TransactionRequest request;
  request.mutable_rollback();
  return End(request, v1::OUTCOME_ROLLED_BACK);
}

Ending Txn::End(const v1::TransactionRequest& request, v1::Outcome expected) {
  const auto reply = Send(request);
  Ending ending = Finish();
  if (ending.ok() && (!reply || reply->ended() != expected)) {
    throw std::runtime_error("the transaction ended with OK but without its `ended` reply");
  }
  return ending;
}

Ending Txn::Close() {
  stream_->WritesDone();
  return Finish();
}

Ending Txn::Finish() {
  if (ending_) return *ending_;
  for (v1::TransactionResponse reply; stream_->Read(&reply);) {
  }
  return ending_.emplace(stream_->Finish());
}

}  // namespace pgkeel::test
