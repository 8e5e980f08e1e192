// Keyed and buffered writes on the generated stubs.
#ifndef PGKEEL_TESTS_SUPPORT_KEYED_CALLS_H_
#define PGKEEL_TESTS_SUPPORT_KEYED_CALLS_H_

#include <string>
#include <vector>

#include "tests/support/calls.h"

namespace pgkeel::test {

inline v1::QueryRequest Keyed(const std::string& key, const std::string& sql,
                              const std::vector<v1::Value>& params = {}) {
  v1::QueryRequest request = Request(sql, params);
  request.mutable_write()->set_idempotency_key(key);
  return request;
}

inline v1::QueryRequest Bufferable(const std::string& key, const std::string& sql,
                                   const std::vector<v1::Value>& params = {}) {
  v1::QueryRequest request = Keyed(key, sql, params);
  request.mutable_write()->set_buffer_if_unavailable(true);
  return request;
}

// With no state if the call fails.
inline v1::GetWriteResponse GetWrite(const Server& server, const std::string& key) {
  grpc::ClientContext context;
  SetDeadline(context, kPatience);
  v1::GetWriteRequest request;
  request.set_idempotency_key(key);
  v1::GetWriteResponse response;
  server.database().GetWrite(&context, request, &response);
  return response;
}

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_KEYED_CALLS_H_
