#include "pgkeel/session.h"

#include <utility>

#include "client/library/call_options.h"
#include "client/library/local_failure.h"
#include "client/library/session_stream.h"
#include "pgkeel/client.h"

namespace pgkeel::inline client_library {

Expected<Session> Client::OpenSession(const CallOptions& options) const {
  if (auto failure = RefuseKey(options, "A session")) return *std::move(failure);
  auto stream = std::make_unique<SessionStream>(channel_, options);
  // The options are a step by themselves.
  if (const auto opened = stream->Run({}, {}); !opened.ok()) return opened.failure();
  return Session(std::move(stream));
}

Session::Session(std::unique_ptr<SessionStream> stream) : stream_(std::move(stream)) {}

Session::Session(Session&& other) noexcept = default;
Session& Session::operator=(Session&& other) noexcept = default;
Session::~Session() = default;

Expected<v1::Result> Session::Execute(v1::Statement statement, const StepOptions& options) {
  if (auto failure = CheckEncoding(statement)) return *std::move(failure);
  v1::SessionRequest request;
  *request.mutable_statement() = std::move(statement);
  SessionStream::Results results = stream_->Run(std::move(request), options);
  if (!results.ok()) return results.failure();
  return results->empty() ? v1::Result() : std::move(results->front());
}

Expected<std::vector<v1::Result>> Session::ExecuteMany(std::vector<v1::Statement> statements,
                                                       const StepOptions& options) {
  if (auto failure = CheckEncoding(statements)) return *std::move(failure);
  v1::SessionRequest request;
  v1::SessionRequest::Statements& list = *request.mutable_statements();
  for (v1::Statement& statement : statements) *list.add_statements() = std::move(statement);
  return stream_->Run(std::move(request), options);
}

Expected<std::vector<v1::Result>> Session::ExecuteScript(std::string script,
                                                         const StepOptions& options) {
  if (auto failure = CheckEncoding("The SQL", script)) return *std::move(failure);
  v1::SessionRequest request;
  request.set_script(std::move(script));
  return stream_->Run(std::move(request), options);
}

Expected<void> Session::Pin(const StepOptions& options) {
  v1::SessionRequest request;
  request.set_pin(true);
  const SessionStream::Results results = stream_->Run(std::move(request), options);
  if (!results.ok()) return results.failure();
  return {};
}

void Session::Close() { stream_->Close(); }

bool Session::open() const { return stream_->open(); }
bool Session::pinned() const { return stream_->pinned(); }
bool Session::carried() const { return stream_->carried(); }
v1::TransactionState Session::transaction() const { return stream_->transaction(); }

}  // namespace pgkeel::inline client_library
