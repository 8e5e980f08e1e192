#include "text/text_file.h"

#include "absl/strings/str_cat.h"
#include "text/file_bytes.h"
#include "text/secret_path.h"
#include "text/text_decoder.h"
#include "text/utf8.h"

namespace pgkeel {

absl::StatusOr<std::string> DecodeText(std::string_view bytes) {
  return TextDecoder(bytes).Decode(bytes, /*last=*/true);
}

absl::StatusOr<std::string> ReadTextFile(const std::string& path, std::size_t max_bytes,
                                         const std::string& name) {
  absl::StatusOr<std::string> text = ReadUpTo(path, max_bytes + 1);
  if (text.ok() && text->size() > max_bytes) {
    text = absl::OutOfRangeError(absl::StrCat("larger than the limit of ", max_bytes, " bytes"));
  }
  if (text.ok()) text = DecodeText(*text);
  if (text.ok()) return text;
  return absl::Status(text.status().code(), absl::StrCat(name, ": ", text.status().message()));
}

absl::StatusOr<std::string> ReadTextFile(const std::string& path, std::size_t max_bytes) {
  return ReadTextFile(path, max_bytes, Printable(path));
}

absl::StatusOr<std::string> ReadSecretFile(const std::string& path, std::size_t max_bytes) {
  if (!PathMayBeSecret(path, PathEvidence::kFolderExists)) return ReadTextFile(path, max_bytes);
  return ReadTextFile(path, max_bytes, "the path, not shown in case it is the secret itself");
}

}  // namespace pgkeel
