// Single values as PostgreSQL's text.
#ifndef PGKEEL_SERVER_VALUES_SCALAR_TEXT_H_
#define PGKEEL_SERVER_VALUES_SCALAR_TEXT_H_

#include <string>
#include <string_view>

#include "pgkeel/v1/value.pb.h"
#include "server/values/types.h"

namespace pgkeel {

// How the type that will read a double needs it written.
struct Notation {
  // `decimal_point` is that of money, and empty where the currency has no fractions.
  static Notation For(TypeOid type, std::string_view decimal_point);

  bool exponent = true;  // is understood
  std::string_view decimal_point = ".";
};

// `value` is neither NULL nor an array.
std::string EncodeScalar(const v1::Value& value, const Notation& notation = {});

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_VALUES_SCALAR_TEXT_H_
