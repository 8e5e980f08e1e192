#include "client/command/format/display_width.h"

#include <utf8proc.h>

#include "text/utf8.h"

namespace pgkeel::command {
namespace {

struct Glyph {
  std::size_t bytes = 1;
  std::size_t cells = 1;
};

Glyph First(std::string_view text) {
  if (static_cast<unsigned char>(text.front()) < 0x80) return {};
  const Character c = FirstCharacter(text);
  if (c.code < 0) return {};
  return {.bytes = c.size, .cells = static_cast<std::size_t>(utf8proc_charwidth(c.code))};
}

}  // namespace

std::size_t DisplayWidth(std::string_view text) {
  std::size_t width = 0;
  while (!text.empty()) {
    const Glyph glyph = First(text);
    width += glyph.cells;
    text.remove_prefix(glyph.bytes);
  }
  return width;
}

std::string_view FitWidth(std::string_view text, std::size_t width) {
  std::size_t size = 0;
  while (size < text.size()) {
    const Glyph glyph = First(text.substr(size));
    if (glyph.cells > width) break;
    width -= glyph.cells;
    size += glyph.bytes;
  }
  return text.substr(0, size);
}

}  // namespace pgkeel::command
