import * as v from "valibot";

export const routes = v.object({});
