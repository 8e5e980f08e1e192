#include "text/transcoder.h"

#include <iconv.h>

#include <array>
#include <cerrno>
#include <cstdint>

#include "absl/strings/ascii.h"

namespace pgkeel {
namespace {

// Where iconv lacks PostgreSQL's name, or means something else by it: its SJIS has no backslash.
constexpr auto kIconvNames = std::to_array<std::pair<std::string_view, const char*>>({
    {"SJIS", "CP932"},
    {"SHIFTJIS", "CP932"},
    {"EUCJP", "EUC-JP-MS"},
    {"EUCJIS2004", "EUC-JISX0213"},
    {"EUCCN", "EUC-CN"},
    {"EUCKR", "EUC-KR"},
    {"EUCTW", "EUC-TW"},
    {"LATIN9", "ISO-8859-15"},
    {"MACROMAN", "MACINTOSH"},
});

// In capitals and without punctuation, as PostgreSQL compares them.
std::string BareName(std::string_view encoding) {
  std::string name = absl::AsciiStrToUpper(std::string(encoding));
  std::erase_if(name, [](char c) { return !absl::ascii_isalnum(c); });
  return name;
}

std::string IconvName(const std::string& encoding) {
  const std::string name = BareName(encoding);
  for (const auto& [postgres, iconv] : kIconvNames) {
    if (name == postgres) return iconv;
  }
  for (const std::string_view prefix : {"WINDOWS", "WIN", "CP"}) {
    if (name.starts_with(prefix)) return "CP" + name.substr(prefix.size());
  }
  if (name.starts_with("ISO8859")) return "ISO-8859-" + name.substr(7);
  return name.starts_with("LATIN") || name.starts_with("KOI8") ? name : encoding;
}

}  // namespace

bool NamesUtf8(std::string_view encoding) {
  const std::string name = BareName(encoding);
  return name == "UTF8" || name == "UNICODE";
}

std::optional<Transcoder> Transcoder::ToUtf8From(const std::string& encoding) {
  return Open(encoding, /*to_utf8=*/true);
}

std::optional<Transcoder> Transcoder::FromUtf8To(const std::string& encoding) {
  return Open(encoding, /*to_utf8=*/false);
}

std::optional<Transcoder> Transcoder::Open(const std::string& encoding, bool to_utf8) {
  // An empty name is the locale's, and a suffix such as //IGNORE would drop characters.
  if (BareName(encoding).empty() || encoding.find('/') != std::string::npos) return std::nullopt;
  const std::string name = IconvName(encoding);
  iconv_t descriptor =
      to_utf8 ? iconv_open("UTF-8", name.c_str()) : iconv_open(name.c_str(), "UTF-8");
  if (reinterpret_cast<std::intptr_t>(descriptor) == -1) return std::nullopt;
  // In these two iconv would join a letter and its accent into another character.
  return Transcoder(encoding, descriptor, to_utf8 && (name == "CP1255" || name == "CP1258"));
}

void Transcoder::Closer::operator()(void* descriptor) const { iconv_close(descriptor); }

bool Transcoder::Convert(std::string_view& bytes, std::string& out) {
  std::array<char, 16384> block{};
  while (!bytes.empty()) {
    // NOLINTNEXTLINE(bugprone-suspicious-stringview-data-usage): iconv is given the size
    char* from = const_cast<char*>(bytes.data());  // which iconv only reads
    std::size_t unread = bytewise_ ? 1 : bytes.size();
    char* to = block.data();
    std::size_t room = block.size();
    const int error = iconv(descriptor_.get(), &from, &unread, &to, &room) == SIZE_MAX ? errno : 0;
    if (bytewise_) iconv(descriptor_.get(), nullptr, nullptr, &to, &room);
    bytes.remove_prefix(from - bytes.data());
    out.append(block.data(), to);
    if (error != 0 && error != E2BIG) return error == EINVAL;
  }
  return true;
}

}  // namespace pgkeel
