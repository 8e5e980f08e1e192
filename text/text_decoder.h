// Turns the bytes that an editor or a spreadsheet saved into UTF-8, a piece at a time.
#ifndef PGKEEL_TEXT_TEXT_DECODER_H_
#define PGKEEL_TEXT_TEXT_DECODER_H_

#include <cstddef>
#include <optional>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "text/transcoder.h"

namespace pgkeel {

class TextDecoder {
 public:
  // `head` is the start of the bytes. A byte-order mark there decides; then `named`; and otherwise
  // they are UTF-8, or UTF-16 if they look like it.
  explicit TextDecoder(std::string_view head, std::optional<Transcoder> named = std::nullopt);

  // The text of the next bytes, which may be cut anywhere but for the first, which are at least
  // `head`. It has no mark, and its line ends are as they were. An error names the line and never
  // quotes the text, which may be secret.
  absl::StatusOr<std::string> Decode(std::string_view bytes, bool last);

 private:
  // Each moves whole characters from `bytes` to `text`, and is false at one that is not valid.
  static bool TakeUtf8(std::string_view& bytes, std::string& text);
  bool TakeWide(std::string_view& bytes, bool last, std::string& text) const;
  absl::Status BadText(std::string_view before, const std::string& what) const;

  std::size_t marks_ = 0;  // bytes of them that are still to be skipped
  std::size_t unit_bytes_ = 1;
  bool big_endian_ = false;
  std::optional<Transcoder> named_;
  std::string cut_;  // the start of a character
  std::size_t lines_ = 0;
};

}  // namespace pgkeel

#endif  // PGKEEL_TEXT_TEXT_DECODER_H_
