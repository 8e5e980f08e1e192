// Decoding a piece at a time, with PostgreSQL's own conversions as the judge.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>

#include "absl/strings/escaping.h"
#include "tests/support/cluster.h"
#include "text/text_decoder.h"
#include "text/transcoder.h"

namespace pgkeel::test {
namespace {

// The text or the error, when the bytes after the first four come one by one.
std::string DecodedBytewise(const std::string& bytes, const std::string& encoding = "") {
  TextDecoder decoder(bytes, Transcoder::ToUtf8From(encoding));
  std::string text;
  for (std::size_t at = 0, size = 4; at < bytes.size(); at += size, size = 1) {
    const auto piece = decoder.Decode(bytes.substr(at, size), at + size >= bytes.size());
    if (!piece.ok()) return std::string(piece.status().message());
    text += *piece;
  }
  return text;
}

TEST(Encoding, ACharacterMayBeCutAnywhere) {
  EXPECT_EQ(DecodedBytewise("\uFEFFé日🐘\n"), "é日🐘\n");
  EXPECT_EQ(DecodedBytewise(std::string("\xFF\xFE"
                                        "a\0\x3D\xD8\x18\xDC",
                                        8)),
            "a🐘");
  EXPECT_THAT(DecodedBytewise("a\nb\nc\xE6\x97"), testing::StartsWith("line 3 is not valid UTF-8"));
  EXPECT_THAT(DecodedBytewise("a\nb\n\x95", "SJIS"),
              testing::StartsWith("line 3 is not valid SJIS"));
}

TEST(Encoding, EveryByteOfACodePageMeansWhatItDoesToPostgres) {
  Sql sql = Cluster::Shared().Connect();
  sql.Exec(R"(
      CREATE FUNCTION pg_temp.valid(b bytea, e name) RETURNS bool LANGUAGE plpgsql AS
      $$ BEGIN RETURN convert_from(b, e) IS NOT NULL; EXCEPTION WHEN OTHERS THEN RETURN false; END $$)");
  // Each follows a letter, which an accent must not be joined to.
  const auto pages = sql.Rows(R"(
      SELECT e, encode(bytes, 'hex'), convert_from(bytes, e) FROM (
        SELECT e, string_agg(b, '') bytes
        FROM generate_series(0, 41) i, pg_encoding_to_char(i) e, generate_series(32, 255) n,
             set_byte('\x6100', 1, n) b
        WHERE pg_encoding_max_length(i) = 1 AND e <> 'SQL_ASCII' AND pg_temp.valid(b, e)
        GROUP BY e) pages)");
  EXPECT_GT(pages.size(), 25);
  for (const auto& page : pages) {
    EXPECT_EQ(DecodedBytewise(absl::HexStringToBytes(page[1]), page[0]), page[2]) << page[0];
  }
}

TEST(Encoding, EastAsianTextMeansWhatItDoesToPostgres) {
  Sql sql = Cluster::Shared().Connect();
  for (const char* encoding : {"EUC_JP", "EUC_JIS_2004", "SJIS", "EUC_CN", "GBK", "GB18030",
                               "EUC_KR", "UHC", "EUC_TW", "BIG5"}) {
    const std::string text = "a\\~ 日本表示";
    const std::string hex =
        sql.Scalar("SELECT encode(convert_to($1, $2), 'hex')", {text, encoding});
    EXPECT_EQ(DecodedBytewise(absl::HexStringToBytes(hex), encoding), text) << encoding;
  }
}

}  // namespace
}  // namespace pgkeel::test
