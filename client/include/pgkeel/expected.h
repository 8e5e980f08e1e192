// What every call returns: a value, or the Failure that explains why there is none.
#ifndef PGKEEL_EXPECTED_H_
#define PGKEEL_EXPECTED_H_

#include <utility>
#include <variant>

#include "pgkeel/v1/failure.pb.h"

namespace pgkeel::inline client_library {

// Asking for the side that is not there throws std::bad_variant_access.
template <typename T>
class [[nodiscard]] Expected {
 public:
  // NOLINTBEGIN(google-explicit-constructor): either side is returned as it is.
  Expected(T value) : state_(std::in_place_index<0>, std::move(value)) {}
  Expected(v1::Failure failure) : state_(std::in_place_index<1>, std::move(failure)) {}
  // NOLINTEND(google-explicit-constructor)

  bool ok() const { return state_.index() == 0; }
  const v1::Failure& failure() const { return std::get<1>(state_); }

  T& operator*() & { return std::get<0>(state_); }
  const T& operator*() const& { return std::get<0>(state_); }
  T operator*() && { return std::get<0>(std::move(state_)); }
  T* operator->() { return &std::get<0>(state_); }
  const T* operator->() const { return &std::get<0>(state_); }

 private:
  std::variant<T, v1::Failure> state_;
};

// Success, written `return {};`, or a Failure.
template <>
class [[nodiscard]] Expected<void> {
 public:
  Expected() = default;
  // NOLINTNEXTLINE(google-explicit-constructor): a failure is returned as it is.
  Expected(v1::Failure failure) : state_(std::move(failure)) {}

  bool ok() const { return state_.index() == 0; }
  const v1::Failure& failure() const { return std::get<1>(state_); }

 private:
  std::variant<std::monostate, v1::Failure> state_;
};

}  // namespace pgkeel::inline client_library

#endif  // PGKEEL_EXPECTED_H_
