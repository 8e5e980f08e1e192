# A program outside the project that uses the client library, installed or from a git URL.
cmake_minimum_required(VERSION 3.25)
project(consumer LANGUAGES CXX)

if(PGKEEL_URL)
  include(FetchContent)
  FetchContent_Declare(pgkeel GIT_REPOSITORY ${PGKEEL_URL} GIT_TAG ${PGKEEL_COMMIT})
  FetchContent_MakeAvailable(pgkeel)
else()
  find_package(pgkeel 0.1 REQUIRED)
endif()

add_executable(consumer main.cc)
target_link_libraries(consumer PRIVATE pgkeel::client)
