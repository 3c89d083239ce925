import * as v from "valibot";

export const looks = v.object({});
