/* The name and meaning of each statistic, for the reports and for ebb-ctl's exporter. */
#ifndef EBB_REPORT_FIELDS_H
#define EBB_REPORT_FIELDS_H

#include "report/snapshot.h"

enum kind { KIND_COUNT, KIND_BYTES, KIND_RATIO };

struct field {
    const char *name; /* as in the struct */
    const char *help;
    uint32_t offset;
    enum kind kind;
    bool only_grows;
};

/* One for each member of the struct, but for the size that names a class. */
#define HEAP_FIELDS (sizeof(struct ebb_stats) / sizeof(uint64_t))
#define PROCESS_FIELDS (sizeof(struct process_snapshot) / sizeof(uint64_t))
#define CLASS_FIELDS (sizeof(struct ebb_class_stats) / sizeof(uint64_t) - 1)
#define NAMED_FIELDS (sizeof(struct ebb_heap_stats) / sizeof(uint64_t) + 1)

extern INTERNAL const struct field ebb_heap_fields[], ebb_process_fields[], ebb_class_fields[];
extern INTERNAL const struct field ebb_named_fields[], ebb_info_field;

/* The field of a struct of its kind. A ratio comes in millionths, and is put with six decimals. */
uint64_t ebb_field_value(const void *stats, const struct field *field);
void ebb_field_put_value(struct text *text, const void *stats, const struct field *field,
                         int width);

/* Replaces the bytes that are not UTF-8 with question marks. */
void ebb_name_mend(char *name);

/* Puts a name so that it can't end its field or steer a terminal, and no two come out alike. JSON
 * and Prometheus get their quotes too. */
void ebb_name_put(struct text *text, const char *name, enum ebb_stats_format format);

/* In Prometheus's format. `group` is "class_", "heap_" or empty. */
void ebb_metric_put_name(struct text *text, const char *group, const struct field *field);
void ebb_metric_put_heading(struct text *text, const char *group, const struct field *field);

#endif
