#include "scanner/sql_scanner.h"

#include <google/protobuf/io/coded_stream.h>
#include <pg_query.h>

#include <algorithm>
#include <cstdint>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/ascii.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

using google::protobuf::io::CodedInputStream;

bool IsWordByte(char c) {
  return absl::ascii_isalnum(c) || c == '_' || static_cast<unsigned char>(c) >= 0x80;
}

// A copy with the same token boundaries, but without the literals that the scanner would reject:
// numbers of newer servers (1_000, 0xFF), and escapes, whose validity is the server's business.
// A vertical tab becomes the white space that it is to newer servers. No change can touch a quote,
// a comment mark or the tag of a dollar quote.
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
    if (c == '\v') c = ' ';
    previous = original;
  }
  return plain;
}

// libpg_query returns a serialized ScanResult. Its C decoder needs headers that the package does
// not depend on, and only ScanToken's start (1), end (2) and keyword_kind (5) are wanted.
std::vector<SqlToken> DecodeTokens(const PgQueryProtobuf& result, std::string_view sql) {
  constexpr std::uint32_t kTokensTag = 2 << 3 | 2;
  constexpr std::uint32_t kStartTag = 1 << 3;
  constexpr std::uint32_t kEndTag = 2 << 3;
  constexpr std::uint32_t kKeywordTag = 5 << 3;
  std::vector<SqlToken> tokens;
  CodedInputStream input(reinterpret_cast<const std::uint8_t*>(result.data),
                         static_cast<int>(result.len));
  std::uint64_t number = 0;  // every field is a varint, or starts with its length as one
  for (std::uint32_t tag = input.ReadTag(); input.ReadVarint64(&number); tag = input.ReadTag()) {
    if (tag != kTokensTag) continue;
    const CodedInputStream::Limit limit = input.PushLimit(static_cast<int>(number));
    std::size_t start = 0;
    std::size_t end = 0;
    bool reserved = false;
    for (tag = input.ReadTag(); input.ReadVarint64(&number); tag = input.ReadTag()) {
      if (tag == kStartTag) start = number;
      if (tag == kEndTag) end = number;
      if (tag == kKeywordTag) reserved = number > 1;
    }
    input.PopLimit(limit);
    if (start >= sql.size()) continue;
    if (!tokens.empty()) {
      SqlToken& last = tokens.back();
      last.extent = last.extent.substr(0, start - last.offset);
    }
    // The library gives U&'...' and U&"..." no proper end.
    const std::string_view text = sql.substr(start, end > start ? end - start : 1);
    if (!text.starts_with("--") && !text.starts_with("/*"))
      tokens.push_back({start, text, sql.substr(start), reserved});
  }
  return tokens;
}

}  // namespace

bool SqlToken::Is(std::string_view word) const {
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
      scan.tokens = DecodeTokens(result.pbuf, sql.substr(0, plain.size()));
      break;
    }
    const std::string_view message = result.error->message;
    const std::size_t offset = SkipCharacters(plain, std::max(result.error->cursorpos, 1) - 1);
    scan.problem = {offset, std::string(message.substr(0, message.find(" at or near")))};
    plain.resize(std::min(offset, plain.size() - 1));
  }
  return scan;
}

bool IsKnownSyntax(std::string_view sql) {
  // Of the library's ways to parse, this one does not walk the tree, which would recurse.
  const PgQuerySplitResult result = pg_query_split_with_parser(std::string(sql).c_str());
  const bool known = result.error == nullptr;
  pg_query_free_split_result(result);
  return known;
}

}  // namespace pgkeel
