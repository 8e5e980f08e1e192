#include "tests/support/calls.h"

#include <sstream>
#include <stdexcept>

#include "pgkeel/wire/status.pb.h"

namespace pgkeel::test {
namespace {

bool HasCell(const v1::Result& result, int row, int column) {
  return row < result.rows_size() && column < result.rows(row).values_size();
}

std::string MissingCell(const Answer& answer) {
  std::ostringstream text;
  text << "no such cell in " << answer;
  return text.str();
}

Answer QueryOn(v1::DatabaseService::Stub& stub, const v1::QueryRequest& request,
               grpc::ClientContext& context) {
  Answer answer;
  const auto start = std::chrono::steady_clock::now();
  answer.status = stub.Query(&context, request, &answer.response);
  answer.elapsed = std::chrono::steady_clock::now() - start;
  answer.failure = DecodeFailure(answer.status).value_or(v1::Failure());
  for (const auto& [name, value] : context.GetServerTrailingMetadata()) {
    answer.trailers[{name.data(), name.size()}] = {value.data(), value.size()};
  }
  return answer;
}

}  // namespace

void SetDeadline(grpc::ClientContext& context, std::chrono::nanoseconds deadline) {
  if (deadline != kNoDeadline) context.set_deadline(std::chrono::system_clock::now() + deadline);
}

const v1::Value& Answer::Cell(int row, int column) const {
  if (!HasCell(result(), row, column)) throw std::runtime_error(MissingCell(*this));
  return result().rows(row).values(column);
}

std::string Answer::Text(int row, int column) const {
  return HasCell(result(), row, column) ? ToText(Cell(row, column)) : MissingCell(*this);
}

std::ostream& operator<<(std::ostream& stream, const Answer& answer) {
  constexpr std::size_t kShownBytes = 2000;
  if (answer.ok()) {
    stream << "OK {" << answer.response.ShortDebugString().substr(0, kShownBytes);
  } else {
    stream << "status " << answer.status.error_code() << " \"" << answer.status.error_message()
           << "\" {" << answer.failure.ShortDebugString().substr(0, kShownBytes);
  }
  return stream << "} after " << answer.elapsed / 1ms << " ms";
}

std::optional<v1::Failure> DecodeFailure(const grpc::Status& status) {
  wire::Status details;
  if (!details.ParseFromString(status.error_details())) return std::nullopt;
  for (const google::protobuf::Any& detail : details.details()) {
    if (v1::Failure failure; detail.UnpackTo(&failure)) return failure;
  }
  return std::nullopt;
}

v1::QueryRequest Request(const std::string& sql, const std::vector<v1::Value>& params) {
  v1::QueryRequest request;
  *request.mutable_statement() = Statement(sql, params);
  return request;
}

Answer Query(const Server& server, const v1::QueryRequest& request, grpc::ClientContext& context) {
  return QueryOn(server.database(), request, context);
}

Answer Query(v1::DatabaseService::Stub& stub, const v1::QueryRequest& request,
             std::chrono::nanoseconds deadline) {
  grpc::ClientContext context;
  SetDeadline(context, deadline);
  return QueryOn(stub, request, context);
}

Answer Query(const Server& server, const v1::QueryRequest& request,
             std::chrono::nanoseconds deadline) {
  return Query(server.database(), request, deadline);
}

Answer Query(const Server& server, const std::string& sql, const std::vector<v1::Value>& params,
             std::chrono::nanoseconds deadline) {
  return Query(server, Request(sql, params), deadline);
}

BackgroundQuery::BackgroundQuery(const Server& server, const v1::QueryRequest& request,
                                 std::chrono::nanoseconds deadline) {
  SetDeadline(context_, deadline);
  answer_ = std::async(std::launch::async,
                       [this, &server, request] { return Query(server, request, context_); });
}

BackgroundQuery::BackgroundQuery(const Server& server, const std::string& sql,
                                 std::chrono::nanoseconds deadline)
    : BackgroundQuery(server, Request(sql), deadline) {}

BackgroundQuery::~BackgroundQuery() {
  Cancel();
  answer_.wait();
}

bool BackgroundQuery::Done() const { return answer_.wait_for(0s) == std::future_status::ready; }

const Answer& BackgroundQuery::Await(std::chrono::nanoseconds bound) const {
  if (answer_.wait_for(bound) != std::future_status::ready) {
    throw std::runtime_error("the call has not ended");
  }
  return answer_.get();
}

}  // namespace pgkeel::test
