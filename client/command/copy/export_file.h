// Where an export goes: a file that appears only once it is whole, or a stream.
#ifndef PGKEEL_CLIENT_COMMAND_COPY_EXPORT_FILE_H_
#define PGKEEL_CLIENT_COMMAND_COPY_EXPORT_FILE_H_

#include <string>

namespace pgkeel::command {

// Until Keep(), the data is in a file beside the real one, with ".partial" in its name, which
// destruction removes. A pipe or a device is written directly.
class ExportFile {
 public:
  // "-" is standard output.
  explicit ExportFile(const std::string& path);
  ExportFile(const ExportFile&) = delete;
  ExportFile& operator=(const ExportFile&) = delete;
  ~ExportFile();

  int descriptor() const { return descriptor_; }
  // Puts the file in its place.
  void Keep();

  // The errno of what failed in opening or keeping it, or 0.
  int error() const { return error_; }

 private:
  int OpenBeside(const std::string& path);

  int descriptor_ = -1;
  bool owned_ = false;
  int error_ = 0;
  std::string partial_;
  std::string final_;
};

}  // namespace pgkeel::command

#endif  // PGKEEL_CLIENT_COMMAND_COPY_EXPORT_FILE_H_
