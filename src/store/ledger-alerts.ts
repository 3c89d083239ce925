import * as v from "valibot";

export const alerts = v.object({});
