#include "text/text_file.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

#include <string>

#include "tests/support/temp_dir.h"
#include "text/utf8.h"

namespace pgkeel {
namespace {

using testing::AllOf;
using testing::HasSubstr;
using testing::Not;
using testing::StartsWith;

template <typename Unit>
std::string Saved(const std::basic_string<Unit>& text, bool big_endian) {
  std::string bytes;
  for (const Unit unit : text) {
    for (std::size_t i = 0; i < sizeof unit; ++i) {
      bytes += static_cast<char>(unit >> (8 * (big_endian ? sizeof unit - 1 - i : i)));
    }
  }
  return bytes;
}

std::string ErrorOf(const absl::StatusOr<std::string>& text) {
  return std::string(text.status().message());
}

TEST(TextFileTest, EveryEncodingReadsAsTheSameUtf8) {
  const std::string expected = "caf\u00e9=\U0001F418\r\n";
  const std::u16string utf16 = u"caf\u00e9=\U0001F418\r\n";
  const std::u32string utf32 = U"caf\u00e9=\U0001F418\r\n";

  EXPECT_EQ(DecodeText(expected).value(), expected);
  EXPECT_EQ(DecodeText("\uFEFF" + expected).value(), expected);
  for (const bool big_endian : {false, true}) {
    EXPECT_EQ(DecodeText(Saved(utf16, big_endian)).value(), expected);
    EXPECT_EQ(DecodeText(Saved(u"\uFEFF" + utf16, big_endian)).value(), expected);
    EXPECT_EQ(DecodeText(Saved(U"\uFEFF" + utf32, big_endian)).value(), expected);
  }
}

TEST(TextFileTest, CodePageIsRefusedByLineWithoutQuotingIt) {
  EXPECT_THAT(ErrorOf(DecodeText("a\nb\nsecr\xE9t\n")),
              AllOf(HasSubstr("line 3"), Not(HasSubstr("secr"))));
}

TEST(TextFileTest, BrokenUtf16IsRefused) {
  EXPECT_THAT(ErrorOf(DecodeText(Saved<char16_t>(u"\uFEFFab", false) + "c")), HasSubstr("UTF-16"));
  EXPECT_THAT(ErrorOf(DecodeText(Saved<char16_t>({0xFEFF, 0xD800, 'a'}, false))),
              HasSubstr("UTF-16"));
}

TEST(TextFileTest, StrayNulIsNotTakenForUtf16) {
  EXPECT_THAT(ErrorOf(DecodeText(std::string("SELECT 1\0;", 10))), HasSubstr("NUL"));
}

TEST(TextFileTest, FileErrorsStartWithThePath) {
  const test::TempDir folder;
  const std::string path = folder.Write("five", "12345");

  EXPECT_EQ(ReadTextFile(path, 5).value(), "12345");
  EXPECT_THAT(ErrorOf(ReadTextFile(path, 4)), StartsWith(path + ": larger"));
  EXPECT_THAT(ErrorOf(ReadTextFile(path + "x", 5)), StartsWith(path + "x: No such file"));
  EXPECT_THAT(ErrorOf(ReadTextFile(folder.path(), 5)), StartsWith(folder.path() + ": Is a dir"));
}

RC_GTEST_PROP(TextFileTest, AnyBytesGiveUtf8OrAnError, (const std::string& bytes)) {
  const auto mark =
      *rc::gen::element<std::string>("", "\xFF\xFE", "\xFE\xFF", std::string("\0\0\xFE\xFF", 4));
  const auto text = DecodeText(mark + bytes);
  RC_ASSERT((text.ok() ? IsUtf8(*text) : ErrorOf(text).starts_with("line ")));
}

}  // namespace
}  // namespace pgkeel
