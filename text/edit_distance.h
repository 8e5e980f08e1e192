// How far a mistyped word is from the one that was meant.
#ifndef PGKEEL_TEXT_EDIT_DISTANCE_H_
#define PGKEEL_TEXT_EDIT_DISTANCE_H_

#include <cstddef>
#include <string_view>

namespace pgkeel {

// The number of slips between two words. A slip adds, drops or changes a byte, or swaps two
// neighbours.
std::size_t EditDistance(std::string_view from, std::string_view to);

}  // namespace pgkeel

#endif  // PGKEEL_TEXT_EDIT_DISTANCE_H_
