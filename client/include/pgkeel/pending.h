// A query or a batch that runs while its caller does something else.
#ifndef PGKEEL_PENDING_H_
#define PGKEEL_PENDING_H_

#include <memory>

#include "pgkeel/expected.h"
#include "pgkeel/v1/query.pb.h"

namespace pgkeel::inline client_library {

// For one thread at a time. Destroying it before Get() cancels the call, whose write may or may not
// have happened by then.
template <typename Response>
class [[nodiscard]] Pending {
 public:
  Pending(Pending&& other) noexcept;
  Pending& operator=(Pending&& other) noexcept;
  ~Pending();

  // Waits for what Query() or Batch() would have returned. The answer can be taken only once.
  Expected<Response> Get();

 private:
  friend class Client;
  class State;

  explicit Pending(std::unique_ptr<State> state);

  std::unique_ptr<State> state_;
};

using PendingQuery = Pending<v1::QueryResponse>;
using PendingBatch = Pending<v1::BatchResponse>;

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_PENDING_H_
