#include "pgkeel/pending.h"

#include <utility>

#include "client/library/local_failure.h"
#include "client/library/pending_state.h"

namespace pgkeel::inline client_library {

template <typename Response>
Pending<Response>::Pending(std::unique_ptr<State> state) : state_(std::move(state)) {}

template <typename Response>
Pending<Response>::Pending(Pending&& other) noexcept = default;

template <typename Response>
Pending<Response>& Pending<Response>::operator=(Pending&& other) noexcept = default;

template <typename Response>
Pending<Response>::~Pending() = default;

template <typename Response>
Expected<Response> Pending<Response>::Get() {
  const std::unique_ptr<State> state = std::move(state_);
  if (state != nullptr) return state->Finish();
  return MakeFailure(v1::FAILURE_CODE_INVALID_REQUEST, v1::OUTCOME_UNKNOWN,
                     "This call's answer has been taken already, or moved elsewhere.",
                     "Call Get() once, and keep what it returns.");
}

template class Pending<v1::QueryResponse>;
template class Pending<v1::BatchResponse>;

}  // namespace pgkeel::inline client_library
