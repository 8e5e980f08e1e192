find_package(PostgreSQL 14 REQUIRED)
find_package(CLI11 REQUIRED)

add_subdirectory(config)
