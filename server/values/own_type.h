// When a number or boolean must be sent with a type of its own, and which.
//
// Parameters travel as text, which PostgreSQL reads as the type that it inferred. That keeps a
// number's meaning only if the type is one that reads numbers, and can hold this one.
#ifndef PGKEEL_SERVER_VALUES_OWN_TYPE_H_
#define PGKEEL_SERVER_VALUES_OWN_TYPE_H_

#include <compare>
#include <string_view>

#include "pgkeel/v1/value.pb.h"
#include "server/values/types.h"

namespace pgkeel {

// The types to offer, of which the second fits where an integer or a numeric is required.
struct OwnType {
  auto operator<=>(const OwnType&) const = default;
  explicit operator bool() const { return wide != 0; }

  TypeOid wide = 0;
  TypeOid narrow = 0;
};

// None for a value that keeps its meaning in `place`, or that is no number or boolean or array of
// them. A place of which nothing is known keeps no meaning.
OwnType OwnTypeFor(const v1::Value& value, const Place& place);

// Whether the value's text could mean something else in some other place, rather than fail there.
bool ReadsDifferentlyElsewhere(const v1::Value& value);

// Whether a text parameter is readable as the type that its neighbour's own type gave it.
bool TextSuits(std::string_view text, const Place& place);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_VALUES_OWN_TYPE_H_
