// Between PostgreSQL's text and the API's values, by the table in docs/values.md.
#ifndef PGKEEL_TESTS_DIFFERENTIAL_DIRECT_VALUES_H_
#define PGKEEL_TESTS_DIFFERENTIAL_DIRECT_VALUES_H_

#include <cstdint>
#include <map>
#include <string>
#include <string_view>

#include "pgkeel/v1/value.pb.h"
#include "tests/support/sql.h"

namespace pgkeel::test {

// A parameter that is not NULL, as one would write it for libpq.
std::string Spell(const v1::Value& value);

// Asks a connection of its own, so it knows only the types that are committed.
class Catalogue {
 public:
  explicit Catalogue(const std::string& url) : sql_(url) {}

  const std::string& Name(std::uint32_t type) { return Find(type).name; }
  v1::Value Read(std::uint32_t type, const std::string& text);

 private:
  struct Entry {
    std::string name;
    std::uint32_t base;     // of a domain
    std::uint32_t element;  // of an array
    char delimiter;
  };

  const Entry& Find(std::uint32_t type);
  // Consumes one level of braces, or one element.
  v1::Value ReadNested(const Entry& array, std::string_view& rest);

  Sql sql_;
  std::map<std::uint32_t, Entry> entries_;
};

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_DIFFERENTIAL_DIRECT_VALUES_H_
