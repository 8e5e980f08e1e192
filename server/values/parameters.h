// A statement's parameters, checked and then laid out for libpq.
#ifndef PGKEEL_SERVER_VALUES_PARAMETERS_H_
#define PGKEEL_SERVER_VALUES_PARAMETERS_H_

#include <forward_list>
#include <string>
#include <string_view>
#include <vector>

#include "absl/container/inlined_vector.h"
#include "pgkeel/v1/value.pb.h"
#include "server/policy/failure.h"
#include "server/values/types.h"

namespace pgkeel {

using Values = google::protobuf::RepeatedPtrField<v1::Value>;

using TypeOids = std::vector<TypeOid>;

// What is known of the parameters before PostgreSQL has inferred their types.
struct ParameterShape {
  TypeOids types;  // the caller's choice, bytea, bytea[], or 0 for PostgreSQL to infer
  // Some value's type or text depends on what PostgreSQL infers: a number, a boolean or an array.
  bool needs_places = false;
  std::size_t scalars = 0;  // in all of the values, with each element of an array
};

// To encode or hash more scalars than this would hold the loop for too long.
inline constexpr std::size_t kManyScalars = 100'000;

// Refuses what PostgreSQL would cut, misread or not accept. Failures never quote a value.
Fallible<ParameterShape> CheckParameters(
    const Values& values, const google::protobuf::RepeatedField<TypeOid>& types = {});

// How a statement's parameters are to be sent.
struct Typing {
  bool operator==(const Typing&) const = default;

  TypeOids types;             // for the Parse; 0 leaves one to be inferred
  std::vector<Place> places;  // what then reads each; empty if that was not asked
  std::string decimal_point;  // of money, if a place is of that type
};

// Points into the values or texts that it was made from, so it must not outlive them.
class Parameters {
 public:
  Parameters() = default;
  Parameters(const Values& values, const Typing& typing);
  Parameters(const Parameters&) = delete;
  Parameters& operator=(const Parameters&) = delete;

  Parameters& AddText(const char* text) { return Add(text, 0, 0, 0); }
  Parameters& AddBytes(const std::string& bytes) {
    return Add(bytes.data(), static_cast<int>(bytes.size()), 1, kByteaOid);
  }

  // Whether reading each value as that type, where it has none, keeps all that its text says.
  bool UnalteredBy(const std::vector<TypeOid>& types) const;

  int count() const { return static_cast<int>(values_.size()); }
  std::size_t bytes() const { return bytes_; }
  const char* const* values() const { return values_.data(); }
  const int* lengths() const { return lengths_.data(); }
  const int* formats() const { return formats_.data(); }
  const TypeOid* types() const { return types_.data(); }

 private:
  template <typename T>
  using ForEach = absl::InlinedVector<T, 4>;

  Parameters& Add(const char* value, int length, int format, TypeOid type);

  ForEach<const char*> values_;
  ForEach<int> lengths_;
  ForEach<int> formats_;
  ForEach<TypeOid> types_;
  std::forward_list<std::string> encoded_;
  std::size_t bytes_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_VALUES_PARAMETERS_H_
