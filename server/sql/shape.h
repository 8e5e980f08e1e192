// A statement without its values, which is safe to show and the same for texts that differ only in
// constants, case, spacing, comments or the length of a list.
#ifndef PGKEEL_SERVER_SQL_SHAPE_H_
#define PGKEEL_SERVER_SQL_SHAPE_H_

#include <cstdint>
#include <memory>
#include <string>

#include "server/sql/tokens.h"

namespace pgkeel {

struct Shape {
  std::string text;  // valid UTF-8 of limited length, with ? for each literal
  std::uint64_t fingerprint = 0;
  std::string summary;         // its first word and what it acts on: "SELECT orders"
  bool ends_in_doubt = false;  // what follows may be the rest of a string
};

using ShapePtr = std::shared_ptr<const Shape>;

Shape ShapeOf(const Words& words);

// Is given the shapes of a script in turn, and sets `hides` at the first that ends in doubt. From
// then on it replaces each with one that shows nothing.
void HideIfInDoubt(ShapePtr& shape, bool& hides);

std::string FormatFingerprint(std::uint64_t fingerprint);

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_SQL_SHAPE_H_
