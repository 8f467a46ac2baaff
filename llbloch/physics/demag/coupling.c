/* The patches and links of coupling.py. */
#include <stdint.h>
#include <string.h>

/* Three components and a zero, so that one instruction works on them all. */
typedef double Vector __attribute__((vector_size(32), aligned(8)));

typedef struct { Vector columns[3]; double weight; int32_t site, side; } Member;
typedef struct { Vector columns[3]; int32_t first, second; } Link;
typedef struct { double weight; int32_t site, body; } Part;
typedef struct { Vector mean, load; } Side;

typedef struct {
  int64_t site_count, member_count, link_count, part_count, patch_count, body_count;
  const Member *members;
  const Link *links;
  const Part *parts;
  Side *sides;
  Vector *means, *fields; /* of each body: its mean u, and the load from its links */
  Vector *work;           /* at each site: first u, and then the load */
} Coupling;

#define PRODUCT(columns, v) ((columns)[0] * (v)[0] + (columns)[1] * (v)[1] + (columns)[2] * (v)[2])

/* Finds this rank's share of the sums over each side and each body. The rows of u lie `width` apart. */
void collect(const Coupling *coupling, const double *u, int64_t width) {
  const Coupling c = *coupling;
  for (int64_t i = 0; i < c.site_count; i++, u += width) c.work[i] = (Vector){u[0], u[1], u[2], 0};
  memset(c.sides, 0, 2 * c.patch_count * sizeof(Side));
  memset(c.means, 0, c.body_count * sizeof(Vector));
  for (const Member *m = c.members; m < c.members + c.member_count; m++) {
    Side *own = c.sides + m->side;
    const Vector mean = m->weight * c.work[m->site], load = PRODUCT(m->columns, c.work[m->site]);
    own->mean += mean;
    own->load += load;
  }
  /* Parts come by body, and links by their first body. So a run of them is added up in a register. */
  for (const Part *p = c.parts, *end = p + c.part_count; p < end;) {
    const int32_t body = p->body;
    Vector mean = {0};
    for (; p < end && p->body == body; p++) mean += p->weight * c.work[p->site];
    c.means[body] += mean;
  }
}

/* Adds the loads that follow from the whole sums. */
void deliver(const Coupling *coupling, double (*load)[3]) {
  const Coupling c = *coupling;
  memset(c.work, 0, c.site_count * sizeof(Vector));
  memset(c.fields, 0, c.body_count * sizeof(Vector));
  for (const Member *m = c.members; m < c.members + c.member_count; m++) {
    const Side *other = c.sides + (m->side ^ 1);
    c.work[m->site] += PRODUCT(m->columns, other->mean) + m->weight * other->load;
  }
  for (const Link *link = c.links, *end = link + c.link_count; link < end;) {
    const int32_t first = link->first;
    const Vector mean = c.means[first];
    Vector field = {0};
    for (; link < end && link->first == first; link++) {
      const Vector there = PRODUCT(link->columns, mean);
      field += PRODUCT(link->columns, c.means[link->second]);
      c.fields[link->second] += there;
    }
    c.fields[first] += field;
  }
  for (const Part *p = c.parts; p < c.parts + c.part_count; p++) c.work[p->site] += p->weight * c.fields[p->body];
  for (int64_t i = 0; i < c.site_count; i++)
    for (int a = 0; a < 3; a++) load[i][a] += c.work[i][a];
}
