/* The features that the volume has used. A replay leaves them alone: they travel in the head. */
#include "meta/internal.h"

void db_feature_use(struct meta *meta, enum feature feature)
{
    db_run(&meta->db, "INSERT INTO feature VALUES (?) ON CONFLICT DO NOTHING",
           TEXT(feature_name(feature)));
}

bool db_uses_feature(struct db *db, enum feature feature)
{
    return db_number(db, "SELECT 1 FROM feature WHERE name = ?", TEXT(feature_name(feature)));
}

int meta_feature_use(struct meta *meta, enum feature feature)
{
    meta_lock(meta);
    db_feature_use(meta, feature);
    return db_leave(meta, 0);
}

int meta_features_add(struct meta *meta, const struct features *features)
{
    meta_lock(meta);
    for (enum feature feature = 0; feature < FEATURE_COUNT; feature++)
        if (features->has[feature])
            db_feature_use(meta, feature);
    return db_leave(meta, 0);
}

int meta_features(struct meta *meta, struct features *out, struct error *err)
{
    struct db_rows rows;
    int rc = 0;

    *out = (struct features){ 0 };
    meta_lock(meta);
    rows = db_query(&meta->db, "SELECT name FROM feature");
    while (rc == 0 && db_next(&rows))
        rc = features_add_name(out, db_text(&rows, 0), err);
    db_done(&rows);
    return db_leave(meta, 0) < 0 ? meta_explain(meta, -EIO, err) : rc;
}
