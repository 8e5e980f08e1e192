#include "client/command/sql_scanner.h"

#include <google/protobuf/io/coded_stream.h>
#include <pg_query.h>

#include <algorithm>
#include <cstdint>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/ascii.h"
#include "client/command/display_width.h"

namespace pgkeel::command {
namespace {

using google::protobuf::io::CodedInputStream;

bool IsWordByte(char c) {
  return absl::ascii_isalnum(c) || c == '_' || static_cast<unsigned char>(c) >= 0x80;
}

// A copy with the same token boundaries, but without the literals that the scanner would reject:
// numbers of newer servers (1_000, 0xFF), and escapes, whose validity is the server's business.
// Neither change can touch a quote, a comment mark or the tag of a dollar quote.
std::string WithPlainLiterals(std::string_view sql) {
  std::string plain(sql);
  bool in_number = false;
  char previous = ' ';
  for (char& c : plain) {
    const char original = c;
    if (previous == '\\' && (c == 'x' || c == 'u' || c == 'U' || absl::ascii_isdigit(c))) {
      c = 'z';
    } else if (in_number || (absl::ascii_isdigit(c) && !IsWordByte(previous) && previous != '$')) {
      in_number = absl::ascii_isalnum(c) || c == '_';
      if (in_number) c = '0';
    }
    previous = original;
  }
  return plain;
}

// libpg_query returns a serialized ScanResult. Its C decoder needs headers that the package does
// not depend on, and only two fields are wanted: ScanToken.start (1) and ScanToken.end (2).
std::vector<Token> DecodeTokens(const PgQueryProtobuf& result, std::string_view sql) {
  constexpr std::uint32_t kTokensTag = 2 << 3 | 2;
  constexpr std::uint32_t kStartTag = 1 << 3;
  constexpr std::uint32_t kEndTag = 2 << 3;
  std::vector<Token> tokens;
  CodedInputStream input(reinterpret_cast<const std::uint8_t*>(result.data),
                         static_cast<int>(result.len));
  std::uint64_t number = 0;  // every field is a varint, or starts with its length as one
  for (std::uint32_t tag = input.ReadTag(); input.ReadVarint64(&number); tag = input.ReadTag()) {
    if (tag != kTokensTag) continue;
    const CodedInputStream::Limit limit = input.PushLimit(static_cast<int>(number));
    std::size_t start = 0;
    std::size_t end = 0;
    for (tag = input.ReadTag(); input.ReadVarint64(&number); tag = input.ReadTag()) {
      if (tag == kStartTag) start = number;
      if (tag == kEndTag) end = number;
    }
    input.PopLimit(limit);
    if (start >= sql.size()) continue;
    // The library gives U&'...' and U&"..." no proper end.
    const std::string_view text = sql.substr(start, end > start ? end - start : 1);
    if (!text.starts_with("--") && !text.starts_with("/*")) tokens.push_back({start, text});
  }
  return tokens;
}

}  // namespace

bool Token::Is(std::string_view word) const {
  return std::ranges::equal(text, word, {}, [](char c) { return absl::ascii_tolower(c); });
}

Scan ScanSql(std::string_view sql) {
  std::string plain = WithPlainLiterals(sql);
  Scan scan;
  // The library returns no tokens with an error, so the text before one is scanned again.
  while (!plain.empty()) {
    const PgQueryScanResult result = pg_query_scan(plain.c_str());
    const absl::Cleanup release = [&result] { pg_query_free_scan_result(result); };
    if (result.error == nullptr) {
      scan.tokens = DecodeTokens(result.pbuf, sql);
      break;
    }
    const std::string_view message = result.error->message;
    const std::size_t offset = SkipCharacters(plain, std::max(result.error->cursorpos, 1) - 1);
    scan.problem = {offset, std::string(message.substr(0, message.find(" at or near")))};
    plain.resize(std::min(offset, plain.size() - 1));
  }
  return scan;
}

bool LooksLikeRead(std::string_view sql) {
  const std::vector<Token> tokens = ScanSql(sql).tokens;
  if (tokens.empty()) return false;
  const Token& first = tokens.front();
  return (first.Is("select") || first.Is("with") || first.Is("table") || first.Is("values") ||
          first.Is("show") || first.Is("explain") || first.Is("(")) &&
         std::ranges::none_of(tokens, [](const Token& token) {
           return token.Is("into") || token.Is("update") || token.Is("delete") ||
                  token.Is("create");
         });
}

}  // namespace pgkeel::command
