// Scratch files.
#ifndef PGKEEL_TESTS_SUPPORT_TEMP_DIR_H_
#define PGKEEL_TESTS_SUPPORT_TEMP_DIR_H_

#include <string>
#include <string_view>

namespace pgkeel::test {

// A private folder that is removed, with its contents, on destruction.
class TempDir {
 public:
  TempDir();
  explicit TempDir(const std::string& parent);
  TempDir(const TempDir&) = delete;
  TempDir& operator=(const TempDir&) = delete;
  ~TempDir();

  const std::string& path() const { return path_; }
  std::string Path(const std::string& name) const { return path_ + "/" + name; }

  // Creates or atomically replaces a file, and returns its path.
  std::string Write(const std::string& name, std::string_view bytes) const;

 private:
  std::string path_;
};

// A file's bytes. Throws if it cannot be opened.
std::string ReadFile(const std::string& path);

}  // namespace pgkeel::test

#endif  // PGKEEL_TESTS_SUPPORT_TEMP_DIR_H_
