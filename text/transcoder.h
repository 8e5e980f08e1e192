// Converts between UTF-8 and an encoding that has to be named, through the C library's iconv.
#ifndef PGKEEL_TEXT_TRANSCODER_H_
#define PGKEEL_TEXT_TRANSCODER_H_

#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

namespace pgkeel {

// Whether the name stands for UTF-8, as in "utf8", "UTF-8" and PostgreSQL's "UNICODE".
bool NamesUtf8(std::string_view encoding);

class Transcoder {
 public:
  // The name is PostgreSQL's, such as WIN1252, or else iconv's. Nothing if it is unknown.
  static std::optional<Transcoder> ToUtf8From(const std::string& encoding);
  static std::optional<Transcoder> FromUtf8To(const std::string& encoding);

  const std::string& encoding() const { return encoding_; }

  // Moves what it converts from `bytes` to the end of `out`, and leaves a character that is cut
  // short. False if it stopped at one that is invalid, or that the other encoding lacks.
  bool Convert(std::string_view& bytes, std::string& out);

 private:
  struct Closer {
    void operator()(void* descriptor) const;
  };

  static std::optional<Transcoder> Open(const std::string& encoding, bool to_utf8);
  Transcoder(std::string encoding, void* descriptor, bool bytewise)
      : encoding_(std::move(encoding)), descriptor_(descriptor), bytewise_(bytewise) {}

  std::string encoding_;
  std::unique_ptr<void, Closer> descriptor_;
  bool bytewise_;
};

}  // namespace pgkeel

#endif  // PGKEEL_TEXT_TRANSCODER_H_
