// Keeps text of unknown origin safe to put in a message, a log or a terminal.
#ifndef PGKEEL_TEXT_UTF8_H_
#define PGKEEL_TEXT_UTF8_H_

#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>

namespace pgkeel {

struct Character {
  std::int32_t code;  // negative for a byte that starts no valid character
  std::size_t size;
};

// `text` must not be empty.
Character FirstCharacter(std::string_view text);

// The byte offset after `count` characters, or the size if there are fewer.
std::size_t SkipCharacters(std::string_view text, std::size_t count);

// Whether the character breaks a line or reorders text, though it is no control character.
bool MovesText(std::int32_t code);

bool IsUtf8(std::string_view text);

// Valid UTF-8 of at most `max_bytes`, which must be 3 or more. Bad bytes become U+FFFD, and
// text that had to be cut ends in "...".
std::string ClipUtf8(std::string_view text, std::size_t max_bytes);

// One printable line: line breaks, other control characters, characters that reorder text and
// bad bytes are written as escapes (\n, \x1b, \u202e).
std::string Printable(std::string_view text);

}  // namespace pgkeel

#endif  // PGKEEL_TEXT_UTF8_H_
