// A Query or a Batch, through all of its attempts.
#ifndef PGKEEL_CLIENT_LIBRARY_STATEMENT_CALL_H_
#define PGKEEL_CLIENT_LIBRARY_STATEMENT_CALL_H_

#include <memory>
#include <type_traits>

#include "client/library/channel.h"
#include "client/library/multiplexer.h"
#include "client/library/retry.h"
#include "pgkeel/expected.h"
#include "pgkeel/v1/query.pb.h"

namespace pgkeel::inline client_library {

// Every attempt sends the same request, but for its timeout.
template <typename Response>
class StatementCall {
 public:
  static constexpr bool kIsQuery = std::is_same_v<Response, v1::QueryResponse>;
  using Request = std::conditional_t<kIsQuery, v1::QueryRequest, v1::BatchRequest>;

  // Its timeout runs from here.
  StatementCall(std::shared_ptr<Channel> channel, Request request, CallOptions options);

  // Sends the first attempt without waiting. False if only Finish() can send it.
  bool Start() { return Begin(Multiplexer::Awaited::kLater); }

  Expected<Response> Finish();

 private:
  CallOptions WithKey(CallOptions options) const;
  bool Begin(Multiplexer::Awaited awaited);
  Expected<Response> EndAttempt();

  const std::shared_ptr<Channel> channel_;
  const Multiplexer::Presence presence_;
  Request request_;
  const bool generates_key_;
  Attempts attempts_;
  bool begun_ = false;                     // an attempt is under way
  std::unique_ptr<SharedAttempt> shared_;  // that attempt, unless it is to be a unary call
};

extern template class StatementCall<v1::QueryResponse>;
extern template class StatementCall<v1::BatchResponse>;

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_CLIENT_LIBRARY_STATEMENT_CALL_H_
